//! Runs a connection's input: parse a batch, prefetch its keys, then execute it in order.

use std::ops::Range;

use super::connection::{Connection, Pause};
use crate::codec::annotation;
use crate::codec::resp::{Bound, Limits, Parsed, ProtocolError};
use crate::engine::table::args::is;
use crate::engine::{Executor, Host, Request, Step, Suspension};

/// About as many cache misses as a core can have under way at once.
const BATCH_LEN_MAX: usize = 32;
/// A connection gives way to the others after this many batches.
const BATCHES_PER_TURN_MAX: usize = 16;
/// An incomplete request of this size may be waiting for a long value.
const PARTIAL_BYTES_MIN: usize = 32 << 10;

struct Queued {
    request: Request,
    args: Range<usize>,
    /// Its place in the input.
    raw: Range<usize>,
}

/// Allocations that outlive a batch.
#[derive(Default)]
pub struct Scratch {
    args: Vec<&'static [u8]>,
    queued: Vec<Queued>,
}

/// Empties a vector of borrows so that it can hold others; the allocation is kept.
fn recycle<'b>(mut args: Vec<&[u8]>) -> Vec<&'b [u8]> {
    args.clear();
    args.shrink_to(4096);
    args.into_iter().map(|_| &[][..]).collect()
}

/// The lines between the commands of an AOF, ours or Redis's. They get no reply, so that
/// `redis-cli --pipe` can load such a file.
fn is_annotation(first_word: &[u8]) -> bool {
    first_word.starts_with(annotation::PREFIX) || first_word.starts_with(b"#TS:")
}

/// What ended the parsing of a batch.
enum End {
    /// There may be more.
    Full,
    Incomplete,
    /// A request that is not batched: inline, or empty. It ends at this offset.
    Words(Vec<Vec<u8>>, usize),
    Malformed(ProtocolError),
}

impl Connection {
    /// Runs commands until one of the reasons in [`Pause`] stops it.
    pub fn run(&mut self, executor: &mut Executor, scratch: &mut Scratch, host: &mut dyn Host) {
        let input = std::mem::take(&mut self.input);
        let mut args = recycle(std::mem::take(&mut scratch.args));
        let mut batches = 0..BATCHES_PER_TURN_MAX;
        self.pause = loop {
            self.bound_output(executor);
            if let Some(pause) = self.obstacle() {
                break pause;
            } else if self.consumed == input.len() {
                break Pause::NeedsInput;
            } else if batches.next().is_none() {
                break Pause::Yielded;
            } else if let Err(pause) =
                self.run_batch(&input, &mut args, &mut scratch.queued, executor, host)
            {
                break pause;
            }
        };
        scratch.args = recycle(args);
        self.input = input;
        self.output.reply.bound = Bound::default();
        if self.pause == Pause::NeedsInput
            && self.unread_bytes() >= PARTIAL_BYTES_MIN
            && self.may_consider_upload()
            && !(self.broken || self.session.closing)
        {
            self.consider_upload(executor);
        }
    }

    #[inline]
    fn obstacle(&self) -> Option<Pause> {
        if self.suspension.is_some() {
            return Some(Pause::Suspended);
        } else if self.session.closing || self.broken {
            return Some(Pause::NeedsInput);
        }
        (self.output.len() >= self.unsent_bytes_max).then_some(Pause::OutputFull)
    }

    fn run_batch<'a>(
        &mut self,
        input: &'a [u8],
        args: &mut Vec<&'a [u8]>,
        queued: &mut Vec<Queued>,
        executor: &mut Executor,
        host: &mut dyn Host,
    ) -> Result<(), Pause> {
        let end = self.parse_batch(input, args, queued, executor);
        executor.prefetch(self.session.db);
        let mut queued = queued.drain(..);
        while let Some(Queued { request, args: range, raw }) = queued.next() {
            if let Some(next) = queued.as_slice().first() {
                executor.anticipate(&next.request);
            }
            let ran = self.run_one(
                executor,
                request,
                &args[range],
                Some(&input[raw.clone()]),
                raw.end,
                host,
            );
            // The parser may have stopped inside a later request, which is no longer the next one.
            ran.inspect_err(|_| self.parser = Default::default())?;
        }
        match end {
            End::Full => {}
            End::Incomplete => return Err(self.obstacle().unwrap_or(Pause::NeedsInput)),
            End::Words(words, end) if words.first().is_none_or(|word| is_annotation(word)) => {
                self.consumed = end
            }
            End::Words(words, _) if is(&words[0], "post") || is(&words[0], "host:") => {
                log::warn!(
                    "Possible SECURITY ATTACK detected: closing a connection that sent an HTTP request"
                );
                self.broken = true;
            }
            End::Words(words, end) => {
                let args: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                let request = executor.prepare(&args);
                self.run_one(executor, request, &args, None, end, host)?;
            }
            End::Malformed(error) => {
                self.obstacle().map_or(Ok(()), Err)?;
                let text = format!("ERR Protocol error: {error}");
                executor.engine.stats.count_error(text.as_bytes());
                self.output.reply.error(text);
                self.session.closing = true;
            }
        }
        Ok(())
    }

    fn parse_batch<'a>(
        &mut self,
        input: &'a [u8],
        args: &mut Vec<&'a [u8]>,
        queued: &mut Vec<Queued>,
        executor: &mut Executor,
    ) -> End {
        let authenticated = !self.session.needs_auth(&executor.engine);
        let limits = Limits::new(executor.config.proto_max_bulk_len, authenticated);
        // AUTH lifts the limits for the request after it.
        let len_max = if authenticated { BATCH_LEN_MAX } else { 1 };
        let mut offset = self.consumed;
        args.clear();
        while queued.len() < len_max && !executor.has_prepared_enough() {
            let first_arg = args.len();
            match self.parser.parse(&input[offset..], limits, args) {
                Ok(Parsed::Array { len }) if args.len() > first_arg => {
                    let request = executor.prepare(&args[first_arg..]);
                    queued.push(Queued {
                        request,
                        args: first_arg..args.len(),
                        raw: offset..offset + len,
                    });
                    offset += len;
                }
                Ok(Parsed::Array { len }) => return End::Words(Vec::new(), offset + len),
                Ok(Parsed::Inline { len, words }) => return End::Words(words, offset + len),
                Ok(Parsed::Incomplete) => return End::Incomplete,
                Err(error) => return End::Malformed(error),
            }
        }
        End::Full
    }

    /// Runs the request that ends at offset `end` of the input, unless something is in the way.
    #[inline(always)]
    fn run_one(
        &mut self,
        executor: &mut Executor,
        request: Request,
        args: &[&[u8]],
        raw: Option<&[u8]>,
        end: usize,
        host: &mut dyn Host,
    ) -> Result<(), Pause> {
        self.obstacle().map_or(Ok(()), Err)?;
        if self.session.tracking.is_some() && executor.config.maxmemory != 0 {
            // As in Redis, a client hears of what is evicted for its command before the reply.
            executor.notice_excess();
            self.take_invalidations();
        }
        let reply_start = self.output.reply.bytes.len();
        match executor.execute(&mut self.session, &mut self.output.reply, request, args, raw, host)
        {
            Step::Done => {}
            Step::Later => return Err(Pause::Stalled),
            Step::Suspended(suspension) => {
                self.suspension = Some(suspension);
                if matches!(self.suspension, Some(Suspension::Parked)) {
                    self.unfinished_reply = self.output.reply.bytes.split_off(reply_start);
                }
            }
        }
        if self.output.reply.overflow.is_some() {
            self.close_for_reply(executor);
        }
        self.hold_reply(reply_start);
        if self.session.tracking.is_some() {
            self.take_invalidations();
        }
        self.consumed = end;
        Ok(())
    }
}
