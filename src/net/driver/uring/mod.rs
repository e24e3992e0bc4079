//! The io_uring driver: multishot receives, and one system call for a turn of the loop.

mod flood;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustix::io::Errno;
use socket2::{Domain, Socket};

use super::acceptor::Acceptor;
use super::buffers::{GROUP, ProvidedBuffers};
use super::{Driver, Event, SHORTAGE_PAUSE, grow_to, is_passing};
use flood::{Floods, Flow};

/// Small, since rings count against the memlock limit. A full submission queue is just submitted.
const SUBMISSIONS: u32 = 128;
const COMPLETIONS_PER_SUBMISSION: u32 = 8;
const SEND_BYTES_MAX: usize = 1 << 30;

/// An operation's kind is the low byte of its user data; its slot is the rest.
const DOORBELL: u8 = 0;
const ACCEPT: u8 = 1;
const RECEIVE: u8 = 2;
const SEND: u8 = 3;
const CANCEL_RECEIVE: u8 = 4;
const CANCEL_SEND: u8 = 5;

fn user_data(kind: u8, index: usize) -> u64 {
    ((index as u64) << 8) | u64::from(kind)
}

fn failed_in_passing(result: i32) -> bool {
    result < 0 && is_passing(Errno::from_raw_os_error(-result))
}

struct Link {
    socket: Socket,
    /// Not on a Unix socket, where some kernels miss an end of input that comes right behind data
    /// (<https://github.com/axboe/liburing/issues/1549>).
    is_multishot: bool,
    flow: Flow,
    wants_input: bool,
    receive_armed: bool,
    /// The buffer that the kernel is reading from, and how much of it has gone.
    sending: Option<(Vec<u8>, usize)>,
    releasing: bool,
}

/// A worker never drops its ring: the process ends first.
pub struct Ring {
    ring: IoUring,
    buffers: ProvidedBuffers,
    doorbell: OwnedFd,
    acceptor: Acceptor,
    links: Vec<Option<Link>>,
    /// Slots that were released with nothing under way.
    idle_releases: Vec<usize>,
    floods: Floods,
    /// Entries that found the submission queue full and the kernel unwilling.
    backlog: std::collections::VecDeque<squeue::Entry>,
}

pub fn create(submissions: u32) -> io::Result<IoUring> {
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_submit_all()
        .setup_cqsize(submissions * COMPLETIONS_PER_SUBMISSION)
        .dontfork()
        .build(submissions)
}

impl Ring {
    pub fn new(doorbell: OwnedFd, acceptor: Acceptor) -> io::Result<Self> {
        let ring = create(SUBMISSIONS)?;
        // SAFETY: `Ring` keeps both, and is not dropped once a receive has been submitted.
        let buffers = unsafe { ProvidedBuffers::register(&ring)? };
        let (links, idle_releases, floods, backlog) = Default::default();
        let mut this =
            Ring { ring, buffers, doorbell, acceptor, links, idle_releases, floods, backlog };
        this.watch_doorbell();
        this.watch_acceptor();
        Ok(this)
    }

    fn push(&mut self, entry: squeue::Entry, kind: u8, index: usize) {
        self.backlog.push_back(entry.user_data(user_data(kind, index)));
        self.fill_submissions();
    }

    fn fill_submissions(&mut self) {
        while let Some(entry) = self.backlog.front() {
            // SAFETY: entries refer only to descriptors and buffers that `self` keeps until their
            // last completion.
            if unsafe { self.ring.submission().push(entry) }.is_ok() {
                self.backlog.pop_front();
            } else if !matches!(self.ring.submit(), Ok(1..)) {
                return;
            }
        }
    }

    fn link(&mut self, slot: usize) -> &mut Link {
        self.links[slot].as_mut().expect("a slot is attached until its last event")
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell.as_raw_fd()), libc::POLLIN as u32);
        self.push(poll.multi(true).build(), DOORBELL, 0);
    }

    fn watch_acceptor(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.acceptor.as_fd().as_raw_fd()), libc::POLLIN as u32);
        self.push(poll.build(), ACCEPT, 0);
    }

    fn arm_receive(&mut self, slot: usize) {
        let link = self.link(slot);
        if link.wants_input && !link.receive_armed && !self.list_flood(slot) {
            let link = self.link(slot);
            link.receive_armed = true;
            let fd = Fd(link.socket.as_raw_fd());
            let receive = if link.is_multishot && matches!(link.flow, Flow::Normal { .. }) {
                opcode::RecvMulti::new(fd, GROUP).build()
            } else {
                let receive = opcode::Recv::new(fd, std::ptr::null_mut(), 0).buf_group(GROUP);
                receive.build().flags(squeue::Flags::BUFFER_SELECT)
            };
            self.push(receive, RECEIVE, slot);
        }
    }

    fn send_from(&mut self, slot: usize, buffer: Vec<u8>, sent: usize) {
        let link = self.link(slot);
        let (buffer, _) = link.sending.insert((buffer, sent));
        let len = (buffer.len() - sent).min(SEND_BYTES_MAX) as u32;
        let send = opcode::Send::new(Fd(link.socket.as_raw_fd()), buffer[sent..].as_ptr(), len);
        self.push(send.flags(libc::MSG_NOSIGNAL).build(), SEND, slot);
    }

    fn cancel_unwanted_receive(&mut self, slot: usize) {
        if self.links[slot].as_ref().is_some_and(|link| link.receive_armed && !link.wants_input) {
            let cancel = opcode::AsyncCancel::new(user_data(RECEIVE, slot));
            self.push(cancel.build(), CANCEL_RECEIVE, slot);
        }
    }

    fn cancel_unwanted_send(&mut self, slot: usize) {
        if self.links[slot].as_ref().is_some_and(|link| link.releasing && link.sending.is_some()) {
            let cancel = opcode::AsyncCancel::new(user_data(SEND, slot));
            self.push(cancel.build(), CANCEL_SEND, slot);
        }
    }

    fn complete(&mut self, completion: &cqueue::Entry, handle: &mut dyn FnMut(Event<'_>)) {
        let (index, result) = ((completion.user_data() >> 8) as usize, completion.result());
        let is_last = !cqueue::more(completion.flags());
        match completion.user_data() as u8 {
            DOORBELL if is_last => self.watch_doorbell(),
            ACCEPT => {
                self.acceptor.accept_ready(handle);
                self.watch_acceptor();
            }
            RECEIVE => self.received(index, completion, handle),
            SEND => self.sent(index, result, handle),
            // A cancellation misses what a kernel worker holds, which may then go back to waiting.
            CANCEL_RECEIVE if result < 0 => self.cancel_unwanted_receive(index),
            CANCEL_SEND if result < 0 => self.cancel_unwanted_send(index),
            _ => {}
        }
    }

    fn received(
        &mut self,
        slot: usize,
        completion: &cqueue::Entry,
        handle: &mut dyn FnMut(Event<'_>),
    ) {
        let result = completion.result();
        if let Some(id) = cqueue::buffer_select(completion.flags()) {
            // SAFETY: this completion names the buffer and the length.
            unsafe {
                self.buffers.consume(id, result.max(0) as usize, |bytes| {
                    handle(Event::Received { slot, bytes })
                })
            };
            self.gauge(slot, result.max(0) as usize);
        }
        if !cqueue::more(completion.flags()) {
            self.receive_ended(slot, result, handle);
        }
    }

    fn receive_ended(&mut self, slot: usize, result: i32, handle: &mut dyn FnMut(Event<'_>)) {
        self.link(slot).receive_armed = false;
        if result > 0 || failed_in_passing(result) {
            self.arm_receive(slot);
        } else {
            handle(Event::Ended { slot });
        }
        self.finish_release(slot, handle);
    }

    fn sent(&mut self, slot: usize, result: i32, handle: &mut dyn FnMut(Event<'_>)) {
        let link = self.link(slot);
        let (buffer, sent) = link.sending.take().expect("a send completes once");
        let sent = sent + result.max(0) as usize;
        if (result > 0 || failed_in_passing(result)) && sent < buffer.len() && !link.releasing {
            return self.send_from(slot, buffer, sent);
        }
        handle(Event::Sent { slot, failed: sent < buffer.len(), buffer });
        self.finish_release(slot, handle);
    }

    fn finish_release(&mut self, slot: usize, handle: &mut dyn FnMut(Event<'_>)) {
        let is_done =
            |link: &mut Link| link.releasing && !link.receive_armed && link.sending.is_none();
        if let Some(Link { socket, .. }) = self.links[slot].take_if(is_done) {
            handle(Event::Released { slot, socket });
        }
    }
}

impl Driver for Ring {
    fn accept(&mut self) {
        self.acceptor.resume();
    }

    fn attach(&mut self, slot: usize, socket: Socket) {
        let link = Link {
            is_multishot: socket.domain().is_ok_and(|domain| domain != Domain::UNIX),
            socket,
            flow: Flow::WATCHED,
            wants_input: true,
            receive_armed: false,
            sending: None,
            releasing: false,
        };
        *grow_to(&mut self.links, slot) = Some(link);
        self.arm_receive(slot);
    }

    fn set_receiving(&mut self, slot: usize, on: bool) {
        let link = self.link(slot);
        let was_on = std::mem::replace(&mut link.wants_input, on);
        if on && !was_on {
            self.arm_receive(slot);
        } else if was_on && !on {
            self.cancel_unwanted_receive(slot);
        }
    }

    fn send(&mut self, slot: usize, buffer: Vec<u8>) {
        assert!(self.link(slot).sending.is_none());
        self.send_from(slot, buffer, 0);
    }

    fn release(&mut self, slot: usize) {
        self.set_receiving(slot, false);
        let link = self.link(slot);
        link.releasing = true;
        if link.sending.is_some() {
            self.cancel_unwanted_send(slot);
        } else if !link.receive_armed {
            self.idle_releases.push(slot);
        }
    }

    fn poll(
        &mut self,
        timeout: Duration,
        events: usize,
        handle: &mut dyn FnMut(Event<'_>),
    ) -> io::Result<()> {
        self.fill_submissions();
        let entered = if timeout.is_zero()
            || !self.idle_releases.is_empty()
            || !self.floods.is_empty()
        {
            self.ring.submit()
        } else {
            let timeout = Timespec::from(timeout);
            // What is submitted now may complete at once, and need following up.
            let events = if self.ring.submission().is_empty() { events } else { 1 };
            self.ring.submitter().submit_with_args(events, &SubmitArgs::new().timespec(&timeout))
        };
        if let Err(error) = entered {
            match Errno::from_io_error(&error) {
                Some(Errno::TIME | Errno::INTR | Errno::BUSY) => {}
                // The entries stay queued.
                Some(Errno::AGAIN | Errno::NOMEM) => std::thread::sleep(SHORTAGE_PAUSE),
                // After EBADR a completion is lost, and with it the bytes of an unknown client.
                _ => return Err(error),
            }
        }
        while let Some(slot) = self.idle_releases.pop() {
            self.finish_release(slot, handle);
        }
        let ready = self.ring.completion().len();
        for _ in 0..ready {
            let Some(completion) = self.ring.completion().next() else { break };
            self.complete(&completion, handle);
        }
        self.read_floods(handle);
        Ok(())
    }
}
