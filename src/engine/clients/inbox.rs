//! What other threads leave for a client, until its worker collects it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Client, Clients};
use crate::base::buffer;
use crate::base::memory::Overhead;

/// The limit on uncollected messages for a client that has no hard output limit.
const INBOX_BYTES_MAX: usize = 1 << 30;

/// The reply to the command that a client waits in.
pub struct Answer {
    pub bytes: Vec<u8>,
    /// The batch that must be released before it is sent.
    pub gate: u64,
    /// The batch that the command recorded.
    pub batch: u64,
    /// How much of the inbox's messages came before it.
    pub preceding_bytes: usize,
}

/// The limit for which a client is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    Input,
    Output,
    /// That on all clients together.
    Memory,
}

/// How a wait is ended from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblock {
    Timeout,
    Error,
    /// The server has become a replica.
    RoleChange,
}

/// When a message may be sent.
#[derive(Clone, Copy)]
pub enum Due {
    /// Once this batch is released.
    After(u64),
    /// Not before [`Clients::release_withheld`]. Only for whoever holds all shards.
    Withheld,
}

/// What a connection can be sent unasked. Its worker keeps this exact, command by command.
#[derive(Clone, Copy, Default)]
pub struct Listening {
    pub takes_pushes: bool,
    pub is_subscriber: bool,
    /// It has sent its last reply.
    pub is_over: bool,
}

#[derive(Default)]
pub struct Inbox {
    pub bytes: Vec<u8>,
    /// The batch that must be released before those bytes are sent.
    pub gate: u64,
    pub answer: Option<Answer>,
    pub unblock: Option<Unblock>,
    pub killed: bool,
    /// Why it was killed, if for a limit.
    pub excess: Option<Excess>,
    listening: Listening,
    is_withheld: bool,
    spare: Overhead,
    announced: bool,
}

impl Inbox {
    fn kill(&mut self, excess: Option<Excess>) {
        if !std::mem::replace(&mut self.killed, true) {
            self.excess = excess;
            buffer::cut_back(&mut self.bytes, 0);
            self.spare.set(0);
        }
    }
}

impl Client {
    /// Returns whether the inbox takes more memory than before.
    fn post(&self, change: impl FnOnce(&mut Inbox)) -> bool {
        let mut inbox = self.inbox.lock();
        change(&mut inbox);
        if !std::mem::replace(&mut inbox.announced, true)
            && let Some((mailbox, slot)) = &self.home
        {
            mailbox.send(*slot);
        }
        self.footprint.set_inbox(inbox.bytes.len())
    }

    /// Sends RESP that the client did not just ask for, or closes it if that would take its output
    /// to `hard_bytes`. Returns whether it takes more memory than before.
    pub fn push(&self, bytes: &[u8], due: Due, hard_bytes: u64) -> bool {
        self.push_headed(|_| Some(b""), bytes, due, hard_bytes)
    }

    /// As [`Client::push`], for a message whose start depends on how the client listens at that
    /// instant. Nothing is sent if there is no `head` for that.
    pub fn push_headed(
        &self,
        head: impl FnOnce(Listening) -> Option<&'static [u8]>,
        bytes: &[u8],
        due: Due,
        hard_bytes: u64,
    ) -> bool {
        let room_bytes = match hard_bytes as usize {
            0 => INBOX_BYTES_MAX,
            limit => limit.saturating_sub(self.footprint.output_bytes.load(Relaxed)),
        };
        self.post(|inbox| {
            let Some(head) = head(inbox.listening) else { return };
            if inbox.bytes.len() + head.len() + bytes.len() >= room_bytes {
                inbox.kill(Some(Excess::Output));
            } else if !inbox.killed {
                buffer::extend(&mut inbox.bytes, head, &mut inbox.spare);
                buffer::extend(&mut inbox.bytes, bytes, &mut inbox.spare);
                match due {
                    Due::After(gate) => inbox.gate = inbox.gate.max(gate),
                    Due::Withheld => inbox.is_withheld = true,
                }
            }
        })
    }

    pub fn listening(&self) -> Listening {
        let inbox = self.inbox.lock();
        Listening { is_over: inbox.listening.is_over || inbox.killed, ..inbox.listening }
    }

    pub fn set_listening(&self, change: impl FnOnce(&mut Listening)) {
        change(&mut self.inbox.lock().listening);
    }

    /// Ends the client's wait with this reply.
    pub fn answer(&self, bytes: Vec<u8>, gate: u64) {
        self.answer_blocked(bytes, gate, 0);
    }

    /// As [`Client::answer`], for a command that was recorded in `batch`.
    pub fn answer_blocked(&self, bytes: Vec<u8>, gate: u64, batch: u64) {
        self.post(|inbox| {
            inbox.answer = Some(Answer { bytes, gate, batch, preceding_bytes: inbox.bytes.len() })
        });
    }

    pub fn unblock(&self, unblock: Unblock) {
        self.post(|inbox| inbox.unblock = Some(unblock));
    }

    /// Closes the connection without sending what is pending.
    pub fn kill(&self) {
        self.post(|inbox| inbox.kill(None));
    }

    /// As [`Client::kill`]. Its worker counts and logs the reason.
    pub fn close_for(&self, excess: Excess) {
        self.post(|inbox| inbox.kill(Some(excess)));
    }

    /// For a thread that has taken a connection over from its worker.
    pub fn is_killed(&self) -> bool {
        self.inbox.lock().killed
    }

    /// Takes the reason for which it was closed, so that it is counted once.
    pub fn take_excess(&self) -> Option<Excess> {
        self.inbox.lock().excess.take()
    }

    /// Takes the messages pushed so far, with their gate, so that a reply can come after them.
    /// `None` while they are withheld.
    pub fn take_pushes(&self) -> Option<(Vec<u8>, u64)> {
        let mut inbox = self.inbox.lock();
        (!inbox.is_withheld).then(|| {
            self.footprint.set_inbox(0);
            inbox.spare.set(0);
            (std::mem::take(&mut inbox.bytes), inbox.gate)
        })
    }

    /// Takes everything but withheld messages. With `answer_first`, all wait until there is an answer.
    pub fn take_inbox(&self, answer_first: bool) -> Inbox {
        let mut inbox = self.inbox.lock();
        let mut taken = std::mem::take(&mut *inbox);
        (inbox.killed, inbox.listening) = (taken.killed, taken.listening);
        if taken.is_withheld || (answer_first && taken.answer.is_none()) {
            (inbox.is_withheld, inbox.gate) = (taken.is_withheld, taken.gate);
            std::mem::swap(&mut inbox.bytes, &mut taken.bytes);
            std::mem::swap(&mut inbox.spare, &mut taken.spare);
        }
        self.footprint.set_inbox(inbox.bytes.len());
        taken
    }
}

impl Clients {
    /// Lets all withheld messages go once batch `gate` is released.
    pub fn release_withheld(&self, gate: u64) {
        for client in self.all().iter().filter(|client| client.inbox.lock().is_withheld) {
            client.post(|inbox| (inbox.is_withheld, inbox.gate) = (false, inbox.gate.max(gate)));
        }
    }
}
