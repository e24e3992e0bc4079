//! A connection's replies, each held until the batch that it depends on is released.

use std::collections::VecDeque;

use crate::config::OutputLimit;
use crate::resp::Reply;

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    /// From each offset on, nothing may be sent before that batch is released. Both ascend.
    holds: VecDeque<(usize, u64)>,
    last_held_batch: u64,
    /// The size of the buffer that the driver is sending, if it is sending one.
    pub sending_bytes: Option<usize>,
    /// The last buffer that came back from the driver.
    pub spare: Vec<u8>,
    over_soft_limit_since_ms: Option<i64>,
}

impl Output {
    #[inline]
    pub fn hold_from(&mut self, offset: usize, batch: u64) {
        if batch > self.last_held_batch {
            self.last_held_batch = batch;
            self.holds.push_back((offset, batch));
        }
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Whether some replies could be sent now, and later ones could not.
    pub fn is_partly_held(&self, released: u64) -> bool {
        self.holds
            .iter()
            .find(|&&(_, batch)| batch > released)
            .is_some_and(|&(offset, _)| offset > 0)
    }

    /// Everything that has not reached the socket.
    #[inline]
    pub fn len(&self) -> usize {
        self.reply.bytes.len() + self.sending_bytes.unwrap_or(0)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes the bytes that may be sent now, perhaps none.
    pub fn take_released(&mut self, released: u64) -> Vec<u8> {
        while self.holds.pop_front_if(|&mut (_, batch)| batch <= released).is_some() {}
        let mut buffer = std::mem::take(&mut self.spare);
        buffer.clear();
        let end = self.holds.front().map_or(self.reply.bytes.len(), |&(offset, _)| offset);
        if end == self.reply.bytes.len() {
            std::mem::swap(&mut buffer, &mut self.reply.bytes);
        } else {
            buffer.extend(self.reply.bytes.drain(..end));
        }
        self.holds.iter_mut().for_each(|(offset, _)| *offset -= end);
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
            output.hold_from(output.reply.bytes.len(), batch);
            output.reply.raw(reply);
        }
        assert_eq!([2, 4, 5].map(|released| output.is_partly_held(released)), [true, true, false]);
        for (released, expected) in [(2, "a"), (2, ""), (4, "bc"), (5, "d")] {
            assert_eq!(output.take_released(released), expected.as_bytes());
        }
        assert!(!output.is_held());
    }
}
