//! A connection's replies, each held until the batch that it depends on is released.

use std::collections::VecDeque;

use crate::codec::resp::Reply;
use crate::config::OutputLimit;

/// Nothing from `start` on may be sent before `batch` is released.
struct Hold {
    /// Counted from the connection's first byte.
    start: usize,
    /// The length of the one reply that depends on the batch; 0 for messages, which only wait.
    reply_bytes: usize,
    batch: u64,
}

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    holds: VecDeque<Hold>,
    taken_bytes: usize,
    /// The latest batch that is known to be released.
    released: u64,
    /// The size of the buffer that the driver is sending, if it is sending one.
    pub sending_bytes: Option<usize>,
    pub sending_capacity: usize,
    /// The last buffer that came back from the driver.
    pub spare: Vec<u8>,
    over_soft_limit_since_ms: Option<i64>,
}

impl Output {
    /// Holds the reply that runs from `offset` to the end.
    #[inline]
    pub fn hold_reply(&mut self, offset: usize, batch: u64) {
        if batch > self.released {
            let (start, reply_bytes) = (self.taken_bytes + offset, self.reply.bytes.len() - offset);
            self.holds.push_back(Hold { start, reply_bytes, batch });
        }
    }

    pub fn hold_messages(&mut self, offset: usize, batch: u64) {
        let is_held_already = |last: &Hold| last.reply_bytes == 0 && last.batch >= batch;
        if batch > self.released && !self.holds.back().is_some_and(is_held_already) {
            self.holds.push_back(Hold { start: self.taken_bytes + offset, reply_bytes: 0, batch });
        }
    }

    /// Puts `error` in the place of each reply that is still held, and returns how many those were.
    pub fn give_up(&mut self, released: u64, error: &[u8]) -> usize {
        let is_given_up = |hold: &Hold| hold.batch > released && hold.reply_bytes > 0;
        let count = self.holds.iter().filter(|hold| is_given_up(hold)).count();
        if count == 0 {
            return 0;
        }
        let (old, mut copied) = (std::mem::take(&mut self.reply.bytes), 0);
        let mut messages = Vec::new();
        for hold in std::mem::take(&mut self.holds).into_iter().filter(|hold| hold.batch > released)
        {
            let start = hold.start - self.taken_bytes;
            self.reply.raw(&old[std::mem::replace(&mut copied, start + hold.reply_bytes)..start]);
            if is_given_up(&hold) {
                self.reply.error(error);
            } else {
                messages.push(Hold { start: self.taken_bytes + self.reply.bytes.len(), ..hold });
            }
        }
        self.reply.raw(&old[copied..]);
        self.holds = messages.into();
        count
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Whether some replies could be sent now, and later ones could not.
    pub fn is_partly_held(&self, released: u64) -> bool {
        self.holds
            .iter()
            .find(|hold| hold.batch > released)
            .is_some_and(|hold| hold.start > self.taken_bytes)
    }

    /// Everything that has not reached the socket.
    #[inline]
    pub fn len(&self) -> usize {
        self.reply.bytes.len() + self.sending_bytes.unwrap_or(0)
    }

    /// The memory of all its buffers.
    #[inline]
    pub fn capacity(&self) -> usize {
        let sending = if self.sending_bytes.is_some() { self.sending_capacity } else { 0 };
        self.reply.bytes.capacity() + self.spare.capacity() + sending
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes the bytes that may be sent now, perhaps none.
    pub fn take_released(&mut self, released: u64) -> Vec<u8> {
        self.released = released;
        while self.holds.pop_front_if(|hold| hold.batch <= released).is_some() {}
        let mut buffer = std::mem::take(&mut self.spare);
        buffer.clear();
        let end =
            self.holds.front().map_or(self.reply.bytes.len(), |hold| hold.start - self.taken_bytes);
        if end == self.reply.bytes.len() {
            std::mem::swap(&mut buffer, &mut self.reply.bytes);
        } else if end > buffer.capacity().max(self.reply.bytes.len() / 2) {
            // Copying the smaller part keeps a large reply from being in memory twice.
            buffer.extend(self.reply.bytes.drain(end..));
            std::mem::swap(&mut buffer, &mut self.reply.bytes);
        } else {
            buffer.extend(self.reply.bytes.drain(..end));
        }
        self.taken_bytes += end;
        buffer
    }

    pub fn exceeds(&mut self, limit: OutputLimit, now_ms: i64) -> bool {
        let len = self.len() as u64;
        if limit.soft_bytes == 0 || len < limit.soft_bytes {
            self.over_soft_limit_since_ms = None;
        } else if (now_ms - *self.over_soft_limit_since_ms.get_or_insert(now_ms)) / 1000
            > limit.soft_seconds as i64
        {
            return true;
        }
        limit.hard_bytes != 0 && len >= limit.hard_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reply_waits_for_its_own_batch_and_those_before_it() {
        let mut output = Output::default();
        for (reply, batch) in [(b"a", 0), (b"b", 3), (b"c", 0), (b"d", 5)] {
            output.reply.raw(reply);
            output.hold_reply(output.reply.bytes.len() - 1, batch);
        }
        assert_eq!([2, 4, 5].map(|released| output.is_partly_held(released)), [true, true, false]);
        for (released, expected) in [(2, "a"), (2, ""), (4, "bc"), (5, "d")] {
            assert_eq!(output.take_released(released), expected.as_bytes());
        }
        assert!(!output.is_held());
    }

    #[test]
    fn only_replies_that_are_still_held_are_given_up() {
        let mut output = Output::default();
        for (reply, batch) in [(b"a", 1), (b"b", 2), (b"c", 3), (b"d", 0), (b"e", 4)] {
            output.reply.raw(reply);
            output.hold_reply(output.reply.bytes.len() - 1, batch);
        }
        output.hold_messages(5, 4);
        output.reply.raw(b"message");
        assert_eq!(output.take_released(1), b"a");
        assert_eq!(output.give_up(2, b"E"), 2);
        assert_eq!(output.take_released(2), b"b-E\r\nd-E\r\n");
        assert_eq!(output.take_released(4), b"message");
    }
}
