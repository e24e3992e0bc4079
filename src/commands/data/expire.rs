//! Setting, reading and removing the expiry times of keys.

use super::prelude::*;
use crate::base::number::format_int;

const KEYSPACE: &[C] = &[C::KEYSPACE];
const READS: &[F] = &[F::READONLY, F::FAST];
const WRITES: &[F] = &[F::WRITE, F::FAST];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("expire", -3, |cx, args| expire(cx, args, Deadline::IN_SECONDS), WRITES, KEYSPACE).key(1, Write),
    Command::new("pexpire", -3, |cx, args| expire(cx, args, Deadline::IN_MS), WRITES, KEYSPACE).key(1, Write),
    Command::new("expireat", -3, |cx, args| expire(cx, args, Deadline::AT_SECONDS), WRITES, KEYSPACE).key(1, Write),
    Command::new("pexpireat", -3, |cx, args| expire(cx, args, Deadline::AT_MS), WRITES, KEYSPACE).key(1, Write),
    Command::new("ttl", 2, |cx, args| ttl(cx, args, Deadline::IN_SECONDS), READS, KEYSPACE).key(1, Read),
    Command::new("pttl", 2, |cx, args| ttl(cx, args, Deadline::IN_MS), READS, KEYSPACE).key(1, Read),
    Command::new("expiretime", 2, |cx, args| ttl(cx, args, Deadline::AT_SECONDS), READS, KEYSPACE).key(1, Read),
    Command::new("pexpiretime", 2, |cx, args| ttl(cx, args, Deadline::AT_MS), READS, KEYSPACE).key(1, Read),
    Command::new("persist", 2, persist, WRITES, KEYSPACE).key(1, Write),
];

/// One of the four ways to write a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Deadline {
    pub unit_ms: i64,
    pub is_relative: bool,
}

impl Deadline {
    pub const IN_SECONDS: Deadline = Deadline { unit_ms: 1000, is_relative: true };
    pub const IN_MS: Deadline = Deadline { unit_ms: 1, is_relative: true };
    pub const AT_SECONDS: Deadline = Deadline { unit_ms: 1000, is_relative: false };
    pub const AT_MS: Deadline = Deadline { unit_ms: 1, is_relative: false };
    pub const OPTIONS: [(&str, Deadline); 4] = [
        ("ex", Self::IN_SECONDS),
        ("px", Self::IN_MS),
        ("exat", Self::AT_SECONDS),
        ("pxat", Self::AT_MS),
    ];

    fn origin_ms(self, now_ms: i64) -> i64 {
        if self.is_relative { now_ms } else { 0 }
    }

    /// The Unix time in milliseconds, unless it overflows.
    pub fn resolve(self, time: i64, now_ms: i64) -> Option<i64> {
        time.checked_mul(self.unit_ms)?.checked_add(self.origin_ms(now_ms))
    }

    pub fn parse_positive(self, arg: &[u8], now_ms: i64, command: &[u8]) -> Result<i64, Error> {
        let time = args::int(arg)?;
        self.resolve(time, now_ms).filter(|_| time > 0).ok_or_else(|| invalid_time(command))
    }
}

pub fn invalid_time(command: &[u8]) -> Error {
    Error::from_parts(&[
        b"ERR invalid expire time in '",
        &command.to_ascii_lowercase(),
        b"' command",
    ])
}

/// Gives an existing key an expiry time, or deletes it if that has passed, and logs which.
pub fn expire_at(cx: &mut DataContext, key: &[u8], at_ms: i64) {
    if cx.db.is_past(at_ms) {
        cx.db.delete(key);
        cx.log(&[b"DEL", key]);
    } else {
        cx.db.set_expiry_ms(key, Some(at_ms));
        cx.db.changed(key, Event::generic("expire"), 1);
        cx.log(&[b"PEXPIREAT", key, &format_int(at_ms)]);
    }
}

/// False if the key had no expiry time.
pub fn remove_expiry(cx: &mut DataContext, key: &[u8]) -> bool {
    let had_one = cx.db.inspect(key).is_some_and(|entry| entry.expiry_ms().is_some());
    if had_one {
        cx.db.set_expiry_ms(key, None);
        cx.db.changed(key, Event::generic("persist"), 1);
    }
    had_one
}

fn expire(cx: &mut DataContext, args: Args, form: Deadline) -> CommandResult {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    if let Some(unknown) = args[3..].iter().find(|arg| !CONDITIONS.iter().any(|word| is(arg, word)))
    {
        return Err(Error::from_parts(&[b"ERR Unsupported option ", unknown]));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|word| args[3..].iter().any(|arg| is(arg, word)));
    if nx && (xx || gt || lt) {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    } else if gt && lt {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let at_ms =
        form.resolve(args::int(args[2])?, cx.db.now_ms).ok_or_else(|| invalid_time(args[0]))?;
    let applies = cx.db.inspect(args[1]).is_some_and(|entry| match entry.expiry_ms() {
        None => !xx && !gt,
        Some(current_ms) => !nx && (!gt || at_ms > current_ms) && (!lt || at_ms < current_ms),
    });
    if applies {
        expire_at(cx, args[1], at_ms);
    }
    cx.reply.flag(applies);
    Ok(())
}

fn ttl(cx: &mut DataContext, args: Args, form: Deadline) -> CommandResult {
    let origin_ms = form.origin_ms(cx.db.now_ms);
    cx.reply.int(match cx.db.glance(args[1]).map(|entry| entry.expiry_ms()) {
        None => -2,
        Some(None) => -1,
        Some(Some(at_ms)) => {
            at_ms.saturating_sub(origin_ms).max(0).saturating_add(form.unit_ms / 2) / form.unit_ms
        }
    });
    Ok(())
}

fn persist(cx: &mut DataContext, args: Args) -> CommandResult {
    let removed = remove_expiry(cx, args[1]);
    cx.reply.flag(removed);
    Ok(())
}
