//! SORT and SORT_RO.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;

use super::prelude::*;
use crate::base::number::parse_f64;
use crate::engine::Nesting;
use crate::engine::table::Access;
use crate::store::keyspace::View;
use crate::types::{Draft, Element, List, ValueRef};

const CATEGORIES: &[C] = &[C::SET, C::SORTEDSET, C::LIST, C::DANGEROUS];

pub const COMMANDS: &[Command] = &[
    Command::new("sort", -2, |cx, args| sort(cx, args, true), &[F::WRITE, F::DENYOOM], CATEGORIES)
        .key(1, Read)
        .found_keys(find_destination)
        .all_shards_if(may_follow_patterns),
    Command::new("sort_ro", -2, |cx, args| sort(cx, args, false), &[F::READONLY], CATEGORIES)
        .key(1, Read)
        .all_shards_if(may_follow_patterns),
];

fn find_destination(args: Args, visit: &mut dyn FnMut(usize, Access)) {
    let (mut options, mut destination_at) = (Options(&args[2..]), None);
    while let [_, rest @ ..] = options.0 {
        if options.value("store").is_some() {
            destination_at = Some(args.len() - options.0.len() - 1);
        } else if options.value("by").or_else(|| options.value("get")).is_none() {
            options.0 = rest;
        }
    }
    destination_at.inspect(|&at| visit(at, Write));
}

fn may_follow_patterns(args: Args) -> bool {
    args[2..].iter().any(|arg| arg.contains(&b'*'))
}

/// How BY or GET gets from an element to a string.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Element,
    /// Anything without a star.
    Nothing,
    /// `prefix*suffix` names a string, and `prefix*suffix->field` a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Element } else { Pattern::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        let arrow = memchr::memmem::find(rest, b"->").filter(|at| at + 2 < rest.len());
        let suffix = &rest[..arrow.unwrap_or(rest.len())];
        Pattern::Key { prefix, suffix, field: arrow.map(|at| &rest[at + 2..]) }
    }

    fn follow<'e>(self, db: &mut View, element: &'e [u8]) -> Option<Cow<'e, [u8]>> {
        match self {
            Pattern::Element => Some(element.into()),
            Pattern::Nothing => None,
            Pattern::Key { prefix, suffix, field } => {
                let now_ms = db.due_before_ms();
                match (db.lookup(&[prefix, element, suffix].concat())?, field) {
                    (ValueRef::Text(text), None) => Some(text.contiguous().into_owned().into()),
                    (ValueRef::Hash(hash), Some(field)) => {
                        Some(hash.unexpired(now_ms).get(field)?.to_vec().into())
                    }
                    _ => None,
                }
            }
        }
    }
}

#[derive(Default)]
struct Request<'a> {
    /// `None` leaves the elements in the order they have.
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    descending: bool,
    alphabetic: bool,
    /// The offset and the count.
    limit: Option<(i64, i64)>,
    destination: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    fn parse(cx: &DataContext, args: Args<'a>, may_store: bool) -> Result<Self, Error> {
        let (mut options, mut request) = (Options(&args[2..]), Request::default());
        let (mut by, mut unsorted) = (Pattern::Element, false);
        while !options.is_empty() {
            if options.flag("asc") {
                request.descending = false;
            } else if options.flag("desc") {
                request.descending = true;
            } else if options.flag("alpha") {
                request.alphabetic = true;
            } else if let Some([offset, count]) = options.values("limit") {
                request.limit = Some((args::int(offset)?, args::int(count)?));
            } else if may_store && let Some(key) = options.value("store") {
                request.destination = Some(key);
            } else if let Some(pattern) = options.value("by") {
                by = Pattern::parse(pattern);
                match by {
                    Pattern::Key { .. } => require_every_key(cx, args, "BY")?,
                    _ => unsorted = true,
                }
            } else if let Some(pattern) = options.value("get") {
                require_every_key(cx, args, "GET")?;
                request.gets.push(Pattern::parse(pattern));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if request.gets.is_empty() {
            request.gets.push(Pattern::Element);
        }
        Ok(Request { by: (!unsorted).then_some(by), ..request })
    }

    /// The places that LIMIT keeps among `len`.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = (offset.max(0) as usize).min(len);
        start..start + usize::try_from(count).unwrap_or(len).min(len - start)
    }

    /// The elements to return, if nothing is to be sorted. DESC reverses only what has an order.
    fn take_window(&self, source: ValueRef) -> Vec<Vec<u8>> {
        let (len, window) = (source.len(), self.window(source.len()));
        if !self.descending || matches!(source, ValueRef::Set(_)) {
            return copy_elements(source, window);
        }
        let mut elements = copy_elements(source, len - window.end..len - window.start);
        elements.reverse();
        elements
    }

    fn sort_by(
        &self,
        db: &mut View,
        by: Pattern,
        elements: &[Vec<u8>],
    ) -> Result<Vec<Vec<u8>>, Error> {
        let weights = elements.iter().map(|element| by.follow(db, element));
        if self.alphabetic {
            return Ok(self.order(elements, weights.collect(), Ord::cmp));
        }
        let scores = weights.map(|weight| weight.map_or(Some(0.0), |text| parse_score(&text)));
        let error = Error::fixed("ERR One or more scores can't be converted into double");
        Ok(self.order(elements, scores.collect::<Option<_>>().ok_or(error)?, f64::total_cmp))
    }

    /// Equal weights fall back on the elements, so the result never depends on how a set is stored.
    fn order<W>(
        &self,
        elements: &[Vec<u8>],
        weights: Vec<W>,
        compare: impl Fn(&W, &W) -> Ordering,
    ) -> Vec<Vec<u8>> {
        let compare = |left: &(W, &Vec<u8>), right: &(W, &Vec<u8>)| {
            let order = compare(&left.0, &right.0).then_with(|| left.1.cmp(right.1));
            if self.descending { order.reverse() } else { order }
        };
        let mut weighted: Vec<_> = weights.into_iter().zip(elements).collect();
        let window = self.window(weighted.len());
        if window.end < weighted.len() {
            weighted.select_nth_unstable_by(window.end, compare);
        }
        weighted[..window.end].sort_unstable_by(compare);
        weighted[window].iter().map(|(_, element)| element.to_vec()).collect()
    }
}

/// Patterns can name any key, so only a user who may read all keys may use them.
fn require_every_key(cx: &DataContext, args: Args, option: &str) -> CommandResult {
    if cx.may_read_any_key(args) {
        return Ok(());
    }
    Err(Error::new(format!("{option} option of SORT denied due to insufficient ACL permissions.")))
}

/// As C's `strtod`: leading white space is skipped, a zero byte ends the text, and nothing is zero.
fn parse_score(text: &[u8]) -> Option<f64> {
    let text = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
    // Adding zero makes -0 equal to 0.
    if text.is_empty() { Some(0.0) } else { Some(parse_f64(text.trim_ascii_start())? + 0.0) }
}

fn copy_elements(source: ValueRef, places: Range<usize>) -> Vec<Vec<u8>> {
    match source {
        ValueRef::List(list) => list.range(places).map(Vec::from).collect(),
        ValueRef::ZSet(zset) => zset.range(places).map(|(member, _)| member.into()).collect(),
        ValueRef::Set(set) => {
            set.iter().take(places.end).skip(places.start).map(Vec::from).collect()
        }
        _ => Vec::new(),
    }
}

/// The elements that the request picks, in its order.
fn select(cx: &mut DataContext, key: &[u8], request: &mut Request) -> Result<Vec<Vec<u8>>, Error> {
    let source = match cx.db.lookup(key) {
        None => return Ok(Vec::new()),
        Some(source @ (ValueRef::List(_) | ValueRef::Set(_) | ValueRef::ZSet(_))) => source,
        Some(_) => return Err(Error::WRONG_TYPE),
    };
    let must_repeat = request.destination.is_some() || cx.nesting == Nesting::Script;
    if request.by.is_none() && must_repeat && matches!(source, ValueRef::Set(_)) {
        (request.by, request.alphabetic) = (Some(Pattern::Element), true);
    }
    let Some(by) = request.by else { return Ok(request.take_window(source)) };
    let elements = copy_elements(source, 0..source.len());
    request.sort_by(cx.db, by, &elements)
}

const ELEMENTS_PER_LOGGED_COMMAND: usize = 1024;

fn sort(cx: &mut DataContext, args: Args, may_store: bool) -> CommandResult {
    let mut request = Request::parse(cx, args, may_store)?;
    let elements = select(cx, args[1], &mut request)?;
    let len = elements.len() * request.gets.len();
    let cells =
        elements.iter().flat_map(|element| request.gets.iter().map(move |get| (get, element)));
    let results = cells.map(|(get, element)| get.follow(cx.db, element));
    let Some(destination) = request.destination else {
        cx.reply.array(len);
        results.for_each(|result| cx.reply.optional_bulk(result));
        return Ok(());
    };
    let mut list = Draft::<List>::default();
    results.for_each(|result| list.edit().push_back(&result.unwrap_or_default()));
    // Redis breaks ties and compares text differently, so the log gets the result.
    if cx.db.exists(destination) {
        cx.log(&[b"DEL", destination]);
    }
    let mut elements = list.read().iter().peekable();
    while elements.peek().is_some() {
        let batch = elements.by_ref().take(ELEMENTS_PER_LOGGED_COMMAND);
        cx.log(
            &[b"RPUSH", destination]
                .map(Element::from)
                .into_iter()
                .chain(batch)
                .collect::<Vec<_>>(),
        );
    }
    drop(elements);
    if list.read().is_empty() {
        cx.db.delete(destination);
    } else {
        cx.db.put(destination, list.into_value());
        cx.db.changed(destination, Event::list("sortstore"), len);
    }
    cx.reply.count(len);
    Ok(())
}
