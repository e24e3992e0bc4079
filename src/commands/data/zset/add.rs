//! Adding members and changing scores.

use smallvec::SmallVec;

use crate::commands::data::prelude::*;
use crate::types::ZSet;

bitflags::bitflags! {
    /// The options of ZADD, under their own names.
    #[derive(Clone, Copy)]
    pub struct Mode: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const CH = 1 << 2;
        const GT = 1 << 3;
        const LT = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Mode {
    /// Takes the leading arguments that name options among `self`.
    #[inline]
    pub fn parse(self, mut args: Args<'_>) -> (Mode, Args<'_>) {
        let mut mode = Mode::empty();
        while let [arg @ [b'A'..=b'z', ..], rest @ ..] = args
            && let Some((_, option)) = self.iter_names().find(|(name, _)| is(arg, name))
        {
            (mode, args) = (mode | option, rest);
        }
        (mode, args)
    }

    /// What a member's score becomes, or `None` if the options leave it alone.
    #[inline]
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Mode::XX)).then_some(given) };
        let new = if self.contains(Mode::INCR) { old + given } else { given };
        let is_refused = self.contains(Mode::NX)
            || (self.contains(Mode::GT) && new <= old)
            || (self.contains(Mode::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

pub fn zadd(cx: &mut DataContext, args: Args) -> CommandResult {
    parse_and_add(cx, args, Mode::empty())
}

pub fn zincrby(cx: &mut DataContext, args: Args) -> CommandResult {
    parse_and_add(cx, args, Mode::INCR)
}

fn parse_and_add(cx: &mut DataContext, args: Args, implied: Mode) -> CommandResult {
    let (mode, rest) = Mode::all().parse(&args[2..]);
    let mode = mode | implied;
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if mode.contains(Mode::NX | Mode::XX) {
        return Err(Error::new("XX and NX options at the same time are not compatible"));
    } else if (mode & (Mode::NX | Mode::GT | Mode::LT)).bits().count_ones() > 1 {
        return Err(Error::new("GT, LT, and/or NX options at the same time are not compatible"));
    } else if mode.contains(Mode::INCR) && pairs.len() > 1 {
        return Err(Error::new("INCR option supports a single increment-element pair"));
    }
    let mut entries = SmallVec::<[(&[u8], f64); 4]>::new();
    for &[score, member] in pairs {
        entries.push((member, args::float(score)?));
    }
    add(cx, args[1], mode, &entries)
}

/// ZADD once its arguments are read.
pub fn add(
    cx: &mut DataContext,
    key: &[u8],
    mode: Mode,
    entries: &[(&[u8], f64)],
) -> CommandResult {
    let mut zset = cx.db.get_or_create::<ZSet>(key)?;
    let (mut added, mut changed, mut new) = (0, 0, None);
    for &(member, given) in entries {
        let old = zset.update(member, |old| {
            new = mode.decide(old, given);
            new.filter(|score| !score.is_nan())
        });
        if new.is_some() && new != old {
            added += usize::from(old.is_none());
            changed += 1;
        }
    }
    let increments = mode.contains(Mode::INCR);
    match new {
        _ if !increments => cx.reply.count(if mode.contains(Mode::CH) { changed } else { added }),
        Some(score) if score.is_nan() => {
            return Err(Error::new("resulting score is not a number (NaN)"));
        }
        Some(score) => cx.reply.double(score),
        None => cx.reply.null(),
    }
    cx.db.changed(key, Event::zset(if increments { "zincr" } else { "zadd" }), changed);
    Ok(())
}
