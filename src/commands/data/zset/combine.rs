//! Unions, intersections and differences. Plain sets take part with scores of one.

use ahash::{AHashMap, AHashSet};

use super::{Entry, reply_with_entries, store};
use crate::commands::data::list::limit;
use crate::commands::data::prelude::*;
use crate::store::keyspace::View;
use crate::types::{Kind, SetRef, ValueRef, ZSetRef};

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    Reply,
    Store,
    Count,
}

/// One input; a missing key has neither kind of set.
struct Source<'a> {
    zset: Option<ZSetRef<'a>>,
    set: Option<SetRef<'a>>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn of(value: Option<ValueRef<'a>>) -> Self {
        let (zset, set) = match value {
            Some(ValueRef::ZSet(zset)) => (Some(zset), None),
            Some(ValueRef::Set(set)) => (None, Some(set)),
            _ => (None, None),
        };
        Source { zset, set, weight: 1.0 }
    }

    fn len(&self) -> usize {
        self.zset.map_or(0, ZSetRef::len) + self.set.map_or(0, SetRef::len)
    }

    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        let score = match self.zset {
            Some(zset) => zset.score(member),
            None => self.set?.contains(member).then_some(1.0),
        };
        score.map(|score| score * self.weight)
    }

    fn weighted_entries(&self) -> impl Iterator<Item = Entry<'a>> {
        let plain = self.set.into_iter().flat_map(SetRef::iter).map(|member| (member, 1.0));
        let entries = self.zset.into_iter().flat_map(ZSetRef::iter).chain(plain);
        entries.map(|(member, score)| (member, zero_if_nan(score * self.weight)))
    }
}

/// For infinity times zero, and opposite infinities added.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// Folds one more score, perhaps NaN, into a member's total.
type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: [(&str, Aggregate); 3] = [
    ("SUM", |total, score| zero_if_nan(total + score)),
    ("MIN", |total, score| if score < total { score } else { total }),
    ("MAX", |total, score| if score > total { score } else { total }),
];

struct Combination<'a> {
    operation: Operation,
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Combination<'a> {
    /// Reads `numkeys key [key ...] [options]`, checking the keys' types before the options.
    fn parse(
        db: &'a mut View,
        args: Args,
        operation: Operation,
        output: Output,
    ) -> Result<Self, Error> {
        let count_at = if output == Output::Store { 2 } else { 1 };
        let key_count = args::int(args[count_at])?;
        if key_count < 1 {
            let name = String::from_utf8_lossy(args[0]).to_ascii_lowercase();
            return Err(Error::new(format!("at least 1 input key is needed for '{name}' command")));
        }
        let (keys, options) =
            args[count_at + 1..].split_at_checked(key_count as usize).ok_or(Error::SYNTAX)?;
        for key in keys {
            if !matches!(db.lookup(key).map(ValueRef::kind), None | Some(Kind::ZSet | Kind::Set)) {
                return Err(Error::WRONG_TYPE);
            }
        }
        let db = &*db;
        let sources = keys.iter().map(|key| Source::of(db.peek(key))).collect();
        let aggregate = AGGREGATES[0].1;
        let mut combination =
            Combination { operation, sources, aggregate, with_scores: false, limit: usize::MAX };
        combination.parse_options(Options(options), output)?;
        if operation != Operation::Difference {
            // Besides making intersections cheap, this is the order in which Redis adds scores.
            combination.sources.sort_by_key(Source::len);
        }
        Ok(combination)
    }

    fn parse_options(&mut self, mut options: Options, output: Output) -> CommandResult {
        let computes_scores = self.operation != Operation::Difference && output != Output::Count;
        while !options.is_empty() {
            if computes_scores && options.0.len() > self.sources.len() && options.flag("WEIGHTS") {
                let weights;
                (weights, options.0) = options.0.split_at(self.sources.len());
                for (source, weight) in self.sources.iter_mut().zip(weights) {
                    source.weight = args::float(weight)
                        .map_err(|_| Error::new("weight value is not a float"))?;
                }
            } else if computes_scores && let Some(arg) = options.value("AGGREGATE") {
                let named = AGGREGATES.iter().find(|(name, _)| is(arg, name));
                self.aggregate = named.ok_or(Error::SYNTAX)?.1;
            } else if output == Output::Reply && options.flag("WITHSCORES") {
                self.with_scores = true;
            } else if output == Output::Count
                && let Some(arg) = options.value("LIMIT")
            {
                self.limit = limit(arg, "LIMIT can't be negative")?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(())
    }

    fn union(&self) -> Vec<Entry<'a>> {
        let mut totals = AHashMap::with_capacity(self.sources.last().map_or(0, Source::len));
        for (member, score) in self.sources.iter().flat_map(Source::weighted_entries) {
            let fold = |total: &mut f64| *total = (self.aggregate)(*total, score);
            totals.entry(member).and_modify(fold).or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Entry<'a>> {
        self.sources[0].weighted_entries().filter_map(|(member, score)| {
            let fold = |total, other: &Source| {
                Some((self.aggregate)(total, other.weighted_score(&member)?))
            };
            Some((member, self.sources[1..].iter().try_fold(score, fold)?))
        })
    }

    /// Keeps the first set's order, so that there is nothing left to sort. Sets much smaller than
    /// it are pooled, since asking each of many about every member would be quadratic.
    fn difference(&self) -> Vec<Entry<'a>> {
        let first = &self.sources[0];
        let (small, large): (Vec<_>, Vec<_>) =
            self.sources[1..].iter().partition(|other| other.len() < first.len() / 4);
        let pooled = small.into_iter().flat_map(Source::weighted_entries);
        let pooled: AHashSet<_> = pooled.map(|(member, _)| member).collect();
        let is_kept = |(member, _): &Entry| {
            !pooled.contains(member)
                && large.iter().all(|other| other.weighted_score(member).is_none())
        };
        first.weighted_entries().filter(is_kept).collect()
    }

    /// The result, ascending.
    fn entries(&self) -> Vec<Entry<'a>> {
        let mut entries = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        // Adding zero makes the two zeros one.
        entries.sort_unstable_by(|a, b| {
            (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0))
        });
        entries
    }
}

pub fn combine(cx: &mut DataContext, args: Args, operation: Operation) -> CommandResult {
    let combination = Combination::parse(cx.db, args, operation, Output::Reply)?;
    let entries = combination.entries();
    reply_with_entries(cx.reply, entries.len(), entries.into_iter(), combination.with_scores);
    Ok(())
}

pub fn combine_and_store(cx: &mut DataContext, args: Args, operation: Operation) -> CommandResult {
    let entries = Combination::parse(cx.db, args, operation, Output::Store)?.entries();
    let result = entries.into_iter().collect();
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    store(cx, args[1], result, Event::zset(event), 1);
    Ok(())
}

pub fn zintercard(cx: &mut DataContext, args: Args) -> CommandResult {
    let combination = Combination::parse(cx.db, args, Operation::Intersection, Output::Count)?;
    cx.reply.count(combination.intersection().take(combination.limit).count());
    Ok(())
}
