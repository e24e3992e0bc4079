//! Reads a client that sends without pause at the pace of the worker's turns.
//!
//! A multishot receive hands over all that the socket holds, megabytes at once, which then wait in
//! the connection's input at the cost of keys. So such a socket is read directly, a slice in each turn.

use io_uring::opcode;
use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, recv};

use super::{CANCEL_RECEIVE, Event, RECEIVE, Ring, is_passing, user_data};

/// This much in one turn is a flood, and is then what a turn reads.
const SLICE_BYTES: usize = 256 << 10;
/// A socket is trusted with a multishot receive after this many in a row that left their buffer short.
const CALM_RECEIVES: u8 = 16;
const FULL_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub enum Flow {
    /// With the bytes that were received in this turn.
    Normal {
        turn: u32,
        bytes: usize,
    },
    Flooding {
        is_listed: bool,
    },
    /// It is new or has run dry, and single receives show whether a flood comes.
    Watched {
        calm: u8,
    },
}

impl Flow {
    pub const WATCHED: Flow = Flow::Watched { calm: 0 };
    const FLOODING: Flow = Flow::Flooding { is_listed: false };
}

#[derive(Default)]
pub struct Floods {
    turn: u32,
    /// The slots to read in this turn.
    slots: Vec<usize>,
    slice: Vec<u8>,
}

impl Floods {
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }
}

impl Ring {
    /// Takes note of `len` bytes that the ring has received.
    #[inline]
    pub(super) fn gauge(&mut self, slot: usize, len: usize) {
        let now = self.floods.turn;
        let flow = &mut self.link(slot).flow;
        match *flow {
            Flow::Normal { turn, bytes } if turn == now && bytes + len >= SLICE_BYTES => {
                *flow = Flow::FLOODING;
                let cancel = opcode::AsyncCancel::new(user_data(RECEIVE, slot));
                self.push(cancel.build(), CANCEL_RECEIVE, slot);
            }
            Flow::Normal { turn, bytes } => {
                *flow =
                    Flow::Normal { turn: now, bytes: if turn == now { bytes + len } else { len } };
            }
            Flow::Watched { .. } if len >= FULL_BYTES => *flow = Flow::FLOODING,
            Flow::Watched { calm: CALM_RECEIVES } => *flow = Flow::Normal { turn: now, bytes: len },
            Flow::Watched { calm } => *flow = Flow::Watched { calm: calm + 1 },
            Flow::Flooding { .. } => {}
        }
    }

    /// Has a slot read directly in the next turn, if it is flooding. It has no receive under way.
    pub(super) fn list_flood(&mut self, slot: usize) -> bool {
        let Flow::Flooding { is_listed } = &mut self.link(slot).flow else { return false };
        if !std::mem::replace(is_listed, true) {
            self.floods.slots.push(slot);
        }
        true
    }

    /// Ends a turn.
    #[inline]
    pub(super) fn read_floods(&mut self, handle: &mut dyn FnMut(Event<'_>)) {
        self.floods.turn = self.floods.turn.wrapping_add(1);
        for slot in std::mem::take(&mut self.floods.slots) {
            self.read_flood(slot, handle);
        }
    }

    fn read_flood(&mut self, slot: usize, handle: &mut dyn FnMut(Event<'_>)) {
        let Some(link) = &mut self.links[slot] else { return };
        let Flow::Flooding { is_listed: is_listed @ true } = &mut link.flow else { return };
        *is_listed = false;
        if !link.wants_input {
            return;
        }
        let slice = &mut self.floods.slice;
        slice.clear();
        slice.reserve_exact(SLICE_BYTES);
        match recv(&link.socket, spare_capacity(slice), RecvFlags::DONTWAIT) {
            Ok((len @ 1.., _)) => {
                handle(Event::Received { slot, bytes: slice });
                if len < SLICE_BYTES {
                    link.flow = Flow::WATCHED;
                }
            }
            Err(error) if is_passing(error) => link.flow = Flow::WATCHED,
            _ => return handle(Event::Ended { slot }),
        }
        self.arm_receive(slot);
    }
}
