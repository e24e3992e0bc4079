//! Ranges by rank, score or member. Each is turned into ranks, so that counting and skipping to an
//! offset take logarithmic time.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use super::{Entry, reply_with_entries, store};
use crate::base::number::format_int;
use crate::base::number::parse_f64;
use crate::commands::data::list::index_range;
use crate::commands::data::prelude::*;
use crate::types::list::End;
use crate::types::{ZSet, ZSetRef};

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Member,
}

enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Empty,
}

/// Laxer than a score, as in Redis: blanks may lead, nothing is zero, and too large is infinite.
fn score_bound(arg: &[u8]) -> Result<Bound<f64>, Error> {
    let text = arg.strip_prefix(b"(").unwrap_or(arg);
    let number = if text.is_empty() { b"0" } else { text.trim_ascii_start() };
    let score = parse_f64(number)
        .or_else(|| str::from_utf8(number).ok()?.parse().ok().filter(|score: &f64| !score.is_nan()))
        .ok_or(Error::fixed("ERR min or max is not a float"))?;
    Ok(if arg.starts_with(b"(") { Excluded(score) } else { Included(score) })
}

fn member_bound(arg: &[u8]) -> Result<Bound<&[u8]>, Error> {
    match arg {
        b"-" | b"+" => Ok(Unbounded),
        [b'[', member @ ..] => Ok(Included(member)),
        [b'(', member @ ..] => Ok(Excluded(member)),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        Ok(match by {
            By::Rank => Interval::Ranks(args::int(min)?, args::int(max)?),
            By::Score => Interval::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => {
                let members = Interval::Members(member_bound(min)?, member_bound(max)?);
                if min == b"+" || max == b"-" { Interval::Empty } else { members }
            }
        })
    }

    fn ranks(&self, zset: ZSetRef) -> Range<usize> {
        match *self {
            Interval::Ranks(first, last) => index_range(first, last, zset.len()),
            Interval::Scores(min, max) => zset.ranks_by_score(min, max),
            Interval::Members(min, max) => zset.ranks_by_member(min, max),
            Interval::Empty => 0..0,
        }
    }
}

/// ZCOUNT and ZLEXCOUNT.
pub fn count(cx: &mut DataContext, args: Args, by: By) -> CommandResult {
    let interval = Interval::parse(by, args[2], args[3])?;
    cx.reply.count(cx.db.get::<ZSet>(args[1])?.map_or(0, |zset| interval.ranks(zset).len()));
    Ok(())
}

/// The ZREMRANGEBY commands.
pub fn remove_range(cx: &mut DataContext, args: Args, by: By) -> CommandResult {
    let interval = Interval::parse(by, args[2], args[3])?;
    let ranks = cx.db.get_mut::<ZSet>(args[1])?.map_or(0..0, |mut zset| {
        let ranks = interval.ranks(zset.read());
        zset.remove_range(ranks.clone());
        ranks
    });
    let removed = ranks.len();
    // Over unequal scores a lex range is each server's own guess, so the log gets the ranks.
    if matches!(by, By::Member) && removed > 0 {
        cx.log(&[
            b"ZREMRANGEBYRANK",
            args[1],
            &format_int(ranks.start),
            &format_int(ranks.end - 1),
        ]);
    }
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    };
    cx.db.changed(args[1], Event::zset(event), removed);
    cx.reply.count(removed);
    Ok(())
}

/// What a command's name settles; the rest is open to its options.
#[derive(Default)]
struct Form {
    by: Option<By>,
    from: Option<End>,
    stores: bool,
}

struct Query<'a> {
    interval: Interval<'a>,
    from: End,
    offset: usize,
    count: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads `start stop [options]`.
    fn parse(args: Args<'a>, Form { mut by, mut from, stores }: Form) -> Result<Self, Error> {
        let mut options = Options(&args[2..]);
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while !options.is_empty() {
            if !stores && options.flag("WITHSCORES") {
                with_scores = true;
            } else if let Some([skipped, taken]) = options.values("LIMIT") {
                (offset, count) = (args::int(skipped)?, args::int(taken)?);
            } else if from.is_none() && options.flag("REV") {
                from = Some(End::Back);
            } else if by.is_none() && options.flag("BYSCORE") {
                by = Some(By::Score);
            } else if by.is_none() && options.flag("BYLEX") {
                by = Some(By::Member);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        let interval = match by {
            By::Rank if count != -1 => Err(Error::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            By::Member if with_scores => {
                Err(Error::new("syntax error, WITHSCORES not supported in combination with BYLEX"))
            }
            By::Score | By::Member if from == End::Back => Interval::parse(by, args[1], args[0]),
            _ => Interval::parse(by, args[0], args[1]),
        }?;
        // A negative offset skips everything, and a negative count takes everything.
        let [offset, count] = [offset, count].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        Ok(Query { interval, from, offset, count, with_scores })
    }

    /// How many members the query selects, and those in the order asked for.
    fn select<'z>(&self, zset: ZSetRef<'z>) -> (usize, impl Iterator<Item = Entry<'z>> + use<'z>) {
        let matching = self.interval.ranks(zset);
        // Positions are counted from `self.from`, within `whole`.
        let (whole, positions) = match self.interval {
            Interval::Ranks(..) => (0..zset.len(), matching),
            _ => {
                let end = self.offset.saturating_add(self.count).min(matching.len());
                (matching, self.offset.min(end)..end)
            }
        };
        let ranks = match self.from {
            End::Front => whole.start + positions.start..whole.start + positions.end,
            End::Back => whole.end - positions.end..whole.end - positions.start,
        };
        (ranks.len(), self.from.walk(zset.range(ranks)))
    }
}

fn reply_with_range(cx: &mut DataContext, args: Args, form: Form) -> CommandResult {
    let query = Query::parse(&args[2..], form)?;
    let (len, entries) = query.select(cx.db.get::<ZSet>(args[1])?.unwrap_or_default());
    reply_with_entries(cx.reply, len, entries, query.with_scores);
    Ok(())
}

pub fn zrange(cx: &mut DataContext, args: Args) -> CommandResult {
    reply_with_range(cx, args, Form::default())
}

/// The older commands, whose names say what ZRANGE takes as options.
pub fn fixed_range(cx: &mut DataContext, args: Args, by: By, from: End) -> CommandResult {
    reply_with_range(cx, args, Form { by: Some(by), from: Some(from), stores: false })
}

pub fn zrangestore(cx: &mut DataContext, args: Args) -> CommandResult {
    let query = Query::parse(&args[3..], Form { stores: true, ..Form::default() })?;
    let source = cx.db.get::<ZSet>(args[2])?;
    let result: ZSet = source.map(|zset| query.select(zset).1.collect()).unwrap_or_default();
    // As in `remove_range`, a lex range is logged by its ranks.
    if args[5..].iter().any(|arg| is(arg, "bylex")) {
        if let Some(first) = result.iter().next().and_then(|(member, _)| source?.rank(member)) {
            let (first, last) = (format_int(first), format_int(first + result.len() - 1));
            cx.log(&[b"ZRANGESTORE", args[1], args[2], &first, &last]);
        } else if cx.db.exists(args[1]) {
            cx.log(&[b"DEL", args[1]]);
        }
    }
    store(cx, args[1], result, Event::zset("zrangestore"), 1);
    Ok(())
}
