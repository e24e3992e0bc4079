//! The driver for hosts without io_uring.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use socket2::Socket;

use super::acceptor::Acceptor;
use super::{Driver, Event, SHORTAGE_PAUSE, grow_to, is_passing};

const EVENTS_MAX: usize = 512;
const RECEIVE_BYTES: usize = 64 * 1024;
const DOORBELL: u64 = u64::MAX;
const ACCEPTOR: u64 = u64::MAX - 1;

struct Link {
    socket: Socket,
    wants_input: bool,
    /// The buffer that did not fit in the socket, and how much of it has gone.
    sending: Option<(Vec<u8>, usize)>,
    watched: EventFlags,
}

pub struct Epoll {
    epoll: OwnedFd,
    _doorbell: OwnedFd,
    acceptor: Acceptor,
    links: Vec<Option<Link>>,
    ready: Vec<epoll::Event>,
    /// Slots that epoll had no room to watch. Until it has, each `poll` tries their sockets.
    unwatched: BTreeSet<usize>,
    /// Events that calls other than `poll` brought about.
    completed: Vec<Event<'static>>,
    received: Vec<u8>,
}

impl Epoll {
    pub fn new(doorbell: OwnedFd, acceptor: Acceptor) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(
            &epoll,
            &doorbell,
            EventData::new_u64(DOORBELL),
            EventFlags::IN | EventFlags::ET,
        )?;
        epoll::add(&epoll, &acceptor, EventData::new_u64(ACCEPTOR), EventFlags::IN)?;
        Ok(Epoll {
            epoll,
            _doorbell: doorbell,
            acceptor,
            links: Vec::new(),
            ready: Vec::with_capacity(EVENTS_MAX),
            unwatched: BTreeSet::new(),
            completed: Vec::new(),
            received: Vec::with_capacity(RECEIVE_BYTES),
        })
    }

    /// Changes a link, then watches its socket for exactly what it now needs.
    fn change(&mut self, slot: usize, change: impl FnOnce(&mut Link, &mut Vec<Event<'static>>)) {
        let Some(Some(link)) = self.links.get_mut(slot) else { return };
        change(link, &mut self.completed);
        let mut wanted = EventFlags::empty();
        wanted.set(EventFlags::IN, link.wants_input);
        wanted.set(EventFlags::OUT, link.sending.is_some());
        let data = EventData::new_u64(slot as u64);
        let changed = match link.watched {
            watched if watched == wanted => Ok(()),
            watched if watched.is_empty() => epoll::add(&self.epoll, &link.socket, data, wanted),
            _ if wanted.is_empty() => epoll::delete(&self.epoll, &link.socket),
            _ => epoll::modify(&self.epoll, &link.socket, data, wanted),
        };
        match changed {
            Ok(()) => link.watched = wanted,
            Err(Errno::NOMEM | Errno::NOSPC) => _ = self.unwatched.insert(slot),
            Err(_) => {
                link.watched = wanted;
                self.completed.push(Event::Sent { slot, buffer: Vec::new(), failed: true });
            }
        }
    }

    fn go_on_sending(&mut self, slot: usize) {
        self.change(slot, |link, completed| link.go_on_sending(slot, completed));
    }

    fn receive(&mut self, slot: usize, handle: &mut dyn FnMut(Event<'_>)) {
        let Some(link) = self.links[slot].as_ref().filter(|link| link.wants_input) else { return };
        self.received.clear();
        match rustix::net::recv(
            &link.socket,
            spare_capacity(&mut self.received),
            RecvFlags::DONTWAIT,
        ) {
            Ok((1.., _)) => handle(Event::Received { slot, bytes: &self.received }),
            Err(error) if is_passing(error) => {}
            _ => {
                self.set_receiving(slot, false);
                handle(Event::Ended { slot });
            }
        }
    }
}

impl Link {
    fn go_on_sending(&mut self, slot: usize, completed: &mut Vec<Event<'static>>) {
        let Some((buffer, mut sent)) = self.sending.take() else { return };
        let result = rustix::net::send(
            &self.socket,
            &buffer[sent..],
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        );
        sent += result.unwrap_or(0);
        if sent < buffer.len() && result.err().is_none_or(is_passing) {
            self.sending = Some((buffer, sent));
        } else {
            completed.push(Event::Sent { slot, failed: sent < buffer.len(), buffer });
        }
    }
}

impl Driver for Epoll {
    fn accept(&mut self) {
        self.acceptor.resume();
    }

    fn attach(&mut self, slot: usize, socket: Socket) {
        let link = Link { socket, wants_input: false, sending: None, watched: EventFlags::empty() };
        *grow_to(&mut self.links, slot) = Some(link);
        self.set_receiving(slot, true);
    }

    fn set_receiving(&mut self, slot: usize, on: bool) {
        self.change(slot, |link, _| link.wants_input = on);
    }

    fn send(&mut self, slot: usize, buffer: Vec<u8>) {
        self.change(slot, |link, completed| {
            link.sending = Some((buffer, 0));
            link.go_on_sending(slot, completed);
        });
    }

    fn release(&mut self, slot: usize) {
        self.change(slot, |link, _| (link.wants_input, link.sending) = (false, None));
        self.completed.extend(
            self.links[slot].take().map(|link| Event::Released { slot, socket: link.socket }),
        );
    }

    fn poll(
        &mut self,
        timeout: Duration,
        _events: usize,
        handle: &mut dyn FnMut(Event<'_>),
    ) -> io::Result<()> {
        let timeout = if self.completed.is_empty() { timeout } else { Duration::ZERO };
        let timeout = if self.unwatched.is_empty() { timeout } else { timeout.min(SHORTAGE_PAUSE) };
        let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
        match epoll::wait(&self.epoll, spare_capacity(&mut self.ready), Some(&timeout)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        while let Some(epoll::Event { flags, data, .. }) = self.ready.pop() {
            match data.u64() {
                DOORBELL => {}
                ACCEPTOR => self.acceptor.accept_ready(handle),
                slot => {
                    let slot = slot as usize;
                    self.go_on_sending(slot);
                    if flags != EventFlags::OUT {
                        self.receive(slot, handle);
                    }
                }
            }
        }
        for slot in std::mem::take(&mut self.unwatched) {
            self.go_on_sending(slot);
            self.receive(slot, handle);
        }
        self.completed.drain(..).for_each(handle);
        Ok(())
    }
}
