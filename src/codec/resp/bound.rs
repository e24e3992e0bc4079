//! How far a buffer of replies may grow.

/// Lengths of the whole buffer.
#[derive(Clone, Copy, Debug)]
pub struct Bound {
    /// It never grows past this.
    pub limit_bytes: usize,
    /// It stops growing once it is past this, so any one value can still be read.
    pub room_bytes: usize,
    /// The reply is to a command that only reads, and so can be refused or run again.
    pub is_read: bool,
    /// As `room_bytes`, for a read.
    pub read_room_bytes: usize,
    /// A read that would take it past this waits for other replies to leave.
    pub read_wait_bytes: usize,
}

/// The part of a [`Bound`] for which something was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Limit,
    Room,
    Wait,
}

impl Default for Bound {
    fn default() -> Self {
        Bound {
            limit_bytes: usize::MAX,
            room_bytes: usize::MAX,
            is_read: false,
            read_room_bytes: usize::MAX,
            read_wait_bytes: usize::MAX,
        }
    }
}

impl Bound {
    /// The most capacity that a buffer of `len` bytes should take on to add `bytes`.
    pub(super) fn capacity_max(self, len: usize, bytes: usize) -> Result<usize, Overflow> {
        /// Growing by less than this at the bound would copy the buffer for each element.
        const SLACK_BYTES: usize = 4096;
        let room_bytes = if self.is_read { self.read_room_bytes } else { self.room_bytes };
        if len + bytes > self.limit_bytes.saturating_add(SLACK_BYTES) {
            Err(Overflow::Limit)
        } else if self.is_read && len + bytes > self.read_wait_bytes {
            Err(Overflow::Wait)
        } else if len > room_bytes {
            Err(Overflow::Room)
        } else {
            let bound = self.limit_bytes.min(room_bytes).max(len + bytes);
            Ok(bound.saturating_add(SLACK_BYTES))
        }
    }
}
