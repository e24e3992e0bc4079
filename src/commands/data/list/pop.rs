//! Popping from the first of several keys, and waiting for one: the same for lists and sorted sets.

use std::ops::Range;

use crate::base::number::format_int;
use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::engine::Block;
use crate::types::list::End;
use crate::types::{Collection, Edit, List};

/// A collection with two ends.
pub trait Poppable: Collection {
    /// What commands call the front and the back.
    const END_NAMES: [&str; 2];
    /// The fields that one element adds to a flat reply.
    const FIELDS: usize;

    /// Named after the command that pops from this end without waiting.
    fn pop_event(end: End) -> Event;
    fn element_count(collection: &Self::Mut<'_>) -> usize;
    /// Replies with some elements, starting with the one nearest to `end`, and removes them.
    /// `nested` puts the fields of each element in an array, if it has several.
    fn drain(
        collection: Self::Mut<'_>,
        indexes: Range<usize>,
        end: End,
        nested: bool,
        reply: &mut Reply,
    );
}

impl Poppable for List {
    const END_NAMES: [&str; 2] = ["LEFT", "RIGHT"];
    const FIELDS: usize = 1;

    fn pop_event(end: End) -> Event {
        Event::list(if end == End::Front { "lpop" } else { "rpop" })
    }

    fn element_count(list: &Edit<List>) -> usize {
        list.read().len()
    }

    fn drain(mut list: Edit<List>, indexes: Range<usize>, end: End, _: bool, reply: &mut Reply) {
        end.walk(list.read().range(indexes.clone())).for_each(|item| reply.bulk(item));
        list.remove_range(indexes);
    }
}

pub fn parse_end<T: Poppable>(arg: &[u8]) -> Result<End, Error> {
    let mut ends = [End::Front, End::Back].into_iter().zip(T::END_NAMES);
    ends.find_map(|(end, name)| is(arg, name).then_some(end)).ok_or(Error::SYNTAX)
}

/// Pops up to `count` elements into the reply, after `header` has been told how many there are.
/// Returns that number, or `None` with no reply if the key does not exist.
#[inline]
pub fn pop_with<T: Poppable>(
    cx: &mut DataContext,
    key: &[u8],
    end: End,
    count: usize,
    nested: bool,
    header: impl FnOnce(&mut Reply, usize),
) -> Result<Option<usize>, Error> {
    let Some(collection) = cx.db.get_mut::<T>(key)? else { return Ok(None) };
    let indexes = end.nearest(count, T::element_count(&collection));
    let count = indexes.len();
    header(cx.reply, count);
    T::drain(collection, indexes, end, nested, cx.reply);
    cx.db.changed(key, T::pop_event(end), count);
    Ok(Some(count))
}

/// A pop from the first of several keys that exists.
struct Pop<'a> {
    keys: Args<'a>,
    end: End,
    /// With a count the elements come in an array of their own.
    count: Option<usize>,
}

impl<'a> Pop<'a> {
    /// Reads `numkeys key [key ...] end [COUNT count]`.
    fn parse<T: Poppable>(args: Args<'a>) -> Result<Self, Error> {
        let key_count = args::int_in_or(args[0], 1..=i64::MAX, "numkeys should be greater than 0")?;
        let Some((keys, [end, rest @ ..])) = args[1..].split_at_checked(key_count as usize) else {
            return Err(Error::SYNTAX);
        };
        let end = parse_end::<T>(end)?;
        let mut options = Options(rest);
        let count = options.value("COUNT").unwrap_or(b"1");
        let count = args::int_in_or(count, 1..=i64::MAX, "count should be greater than 0")?;
        let pop = Pop { keys, end, count: Some(count as usize) };
        options.is_empty().then_some(pop).ok_or(Error::SYNTAX)
    }

    /// False, with no reply, if there is nothing to pop.
    fn attempt<T: Poppable>(&self, cx: &mut DataContext) -> Result<bool, Error> {
        // A client that was woken gets the key that woke it, whatever its other keys hold by now.
        let woken = cx.ready_key().and_then(|ready| self.keys.iter().find(|key| **key == ready));
        for &key in woken.map_or(self.keys, std::slice::from_ref) {
            let header = |reply: &mut Reply, len| {
                reply.array(if self.count.is_some() { 2 } else { 1 + T::FIELDS });
                reply.bulk(key);
                self.count.iter().for_each(|_| reply.array(len));
            };
            let (count, nested) = (self.count.unwrap_or(1), self.count.is_some());
            if let Some(popped) = pop_with::<T>(cx, key, self.end, count, nested, header)? {
                let name = T::pop_event(self.end).name.to_ascii_uppercase();
                let effect = [name.as_bytes(), key, &format_int(popped)];
                cx.log(&effect[..2 + usize::from(nested)]);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn attempt_or_wait<T: Poppable>(
        &self,
        cx: &mut DataContext,
        args: Args,
        timeout: &[u8],
    ) -> CommandResult {
        let deadline_ms = args::deadline_from_seconds(timeout, cx.db.now_ms)?;
        if self.attempt::<T>(cx)? {
            return Ok(());
        }
        let keys = self.keys;
        cx.block(Block { keys, kind: T::KIND, wakes_on_removal: false, deadline_ms, args })
    }
}

/// LMPOP and ZMPOP.
pub fn pop_many<T: Poppable>(cx: &mut DataContext, args: Args) -> CommandResult {
    if !Pop::parse::<T>(&args[1..])?.attempt::<T>(cx)? {
        cx.reply.null_array();
    }
    Ok(())
}

/// BLMPOP and BZMPOP.
pub fn blocking_pop_many<T: Poppable>(cx: &mut DataContext, args: Args) -> CommandResult {
    Pop::parse::<T>(&args[2..])?.attempt_or_wait::<T>(cx, args, args[1])
}

/// BLPOP, BRPOP, BZPOPMIN and BZPOPMAX.
pub fn blocking_pop<T: Poppable>(cx: &mut DataContext, args: Args, end: End) -> CommandResult {
    let last = args.len() - 1;
    Pop { keys: &args[1..last], end, count: None }.attempt_or_wait::<T>(cx, args, args[last])
}
