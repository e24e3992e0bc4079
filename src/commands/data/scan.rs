//! What the SCAN family shares.

use super::prelude::*;
use crate::base::glob;
use crate::base::number::format_int;
use crate::codec::resp::Reply;

/// Reads a cursor as C's `strtoul` does, since some clients send large ones back as negative.
pub fn cursor(arg: &[u8]) -> Result<u64, Error> {
    let parse = |digits| str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match arg {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => parse(digits).map(u64::wrapping_neg),
        _ => parse(arg),
    };
    cursor.ok_or(Error::fixed("ERR invalid cursor"))
}

/// Starts a reply; the array of elements follows.
pub fn reply_header(reply: &mut Reply, next_cursor: u64) {
    reply.array(2);
    reply.bulk(&*format_int(next_cursor));
}

/// The reply for a key that does not exist.
pub fn reply_empty(reply: &mut Reply) {
    reply_header(reply, 0);
    reply.array(0);
}

pub struct Scan<'a> {
    pattern: Option<&'a [u8]>,
    /// About how many elements to look at.
    pub count: usize,
}

impl<'a> Scan<'a> {
    /// Reads MATCH and COUNT. `take_other` may take an option of the command's own, and says so.
    pub fn parse(
        options: Args<'a>,
        mut take_other: impl FnMut(&mut Options<'a>) -> bool,
    ) -> Result<Self, Error> {
        let (mut options, mut scan) = (Options(options), Scan { pattern: None, count: 10 });
        while !options.is_empty() {
            if let Some(count) = options.value("count") {
                let count = usize::try_from(args::int(count)?).ok();
                scan.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else if let Some(pattern) = options.value("match") {
                scan.pattern = Some(pattern);
            } else if !take_other(&mut options) {
                let misplaced = Error::fixed("ERR NOVALUES option can only be used in HSCAN");
                return Err(if options.flag("novalues") { misplaced } else { Error::SYNTAX });
            }
        }
        Ok(scan)
    }

    pub fn wants(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Repeats a collection's scan `step` until enough is seen. Returns the next cursor, and the
    /// matching names with what goes with each.
    pub fn collect<N: AsRef<[u8]>, T>(
        &self,
        mut cursor: u64,
        step: impl Fn(u64, &mut dyn FnMut(N, T)) -> u64,
    ) -> (u64, Vec<(N, T)>) {
        let (mut seen, mut found) = (0, Vec::new());
        // A step may find nothing, so steps count towards the work as well.
        for steps in 1.. {
            cursor = step(cursor, &mut |name, detail| {
                seen += 1;
                if self.wants(name.as_ref()) {
                    found.push((name, detail));
                }
            });
            if cursor == 0 || seen.max(steps / 10) >= self.count {
                break;
            }
        }
        (cursor, found)
    }
}
