//! Takes a long string value straight into the form that it is stored in, so that it is never in
//! memory twice. In the request, its first bytes stand in for it.

use super::connection::Connection;
use crate::codec::resp::{PartialBulk, write_header};
use crate::engine::clients::Excess;
use crate::engine::{Executor, LongValue};
use crate::types::Rope;

/// A request of this size is measured against `maxmemory` while it arrives.
pub const LONG_INPUT_BYTES: usize = 1 << 20;
/// As much as the slow log shows of an argument.
const STAND_IN_BYTES: usize = 128;
/// No command that takes a long value has use for more.
const ARGS_MAX: usize = 8;

impl Connection {
    /// A request has one long value at most, but one that is refused may have more to skip.
    #[inline]
    pub fn may_consider_upload(&self) -> bool {
        let is_refused = |value: &LongValue| matches!(value, LongValue::Refused);
        self.upload_bytes_left == 0 && self.session.long_value.as_deref().is_none_or(is_refused)
    }

    /// Looks at the argument that the next request is waiting for.
    #[cold]
    pub fn consider_upload(&mut self, executor: &Executor) {
        let request = &self.input[self.consumed..];
        let Some(bulk) = self.parser.partial_bulk(request) else { return };
        let is_hopeless = self.session.long_value.is_some()
            || bulk.len > executor.engine.argument_bytes_max(&executor.config);
        if bulk.len < LONG_INPUT_BYTES || !(STAND_IN_BYTES..bulk.len).contains(&bulk.received) {
            return;
        }
        let takes_long_value = bulk
            .leading_args(request, ARGS_MAX)
            .is_some_and(|(args, count)| executor.takes_long_value(&self.session, &args, count));
        if takes_long_value || is_hopeless {
            self.begin_upload(bulk, is_hopeless);
        }
    }

    fn begin_upload(&mut self, bulk: PartialBulk, is_hopeless: bool) {
        let received = &self.input[self.input.len() - bulk.received..];
        let value =
            if is_hopeless { LongValue::Refused } else { LongValue::Kept(Rope::from(received)) };
        let stand_in = received[..STAND_IN_BYTES].to_vec();
        self.input.truncate(self.consumed + bulk.header_offset);
        write_header(&mut self.input, b'$', STAND_IN_BYTES);
        self.input.extend_from_slice(&stand_in);
        self.session.long_value = Some(Box::new(value));
        self.upload_bytes_left = bulk.len - bulk.received;
    }

    /// Moves what belongs to the value out of the input that has just arrived, from `start` on.
    pub fn continue_upload(&mut self, start: usize) {
        let end = self.input.len().min(start + self.upload_bytes_left);
        if let Some(LongValue::Kept(rope)) = self.session.long_value.as_deref_mut() {
            rope.append(&self.input[start..end]);
        }
        self.input.drain(start..end);
        self.upload_bytes_left -= end - start;
    }

    /// Gives up a request that there is no memory for. A long value can be skipped and answered.
    pub fn refuse_input(&mut self, executor: &Executor) {
        match self.session.long_value.as_deref_mut() {
            Some(value @ LongValue::Kept(_)) => *value = LongValue::Refused,
            _ => self.close_for(Excess::Input, executor),
        }
    }
}
