//! The listening sockets, behind one descriptor that is readable when any of them is.
//!
//! A ring keeps whatever it waits on open until the kernel has torn the ring down, some time after
//! its process has died. Epoll does not, so a killed server's port closes with it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use socket2::Socket;

use super::Event;

const ACCEPTS_PER_TURN_MAX: usize = 256;

pub struct Acceptor {
    epoll: OwnedFd,
    /// Each with whether it is being watched.
    listeners: Vec<(Socket, bool)>,
}

impl Acceptor {
    /// No listener is watched until [`Acceptor::resume`].
    pub fn new(listeners: Vec<Socket>) -> io::Result<Self> {
        listeners.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        let listeners = listeners.into_iter().map(|listener| (listener, false)).collect();
        Ok(Acceptor { epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?, listeners })
    }

    /// Watches the listeners that rest. One that cannot be watched now is tried again next time.
    pub fn resume(&mut self) {
        for (socket, is_watched) in self.listeners.iter_mut().filter(|(_, is_watched)| !is_watched)
        {
            *is_watched =
                epoll::add(&self.epoll, socket, EventData::new_u64(0), EventFlags::IN).is_ok();
        }
    }

    /// After an error of its own, most likely for want of descriptors, a listener rests.
    pub fn accept_ready(&mut self, handle: &mut dyn FnMut(Event<'_>)) {
        for (listener, (socket, is_watched)) in self.listeners.iter_mut().enumerate() {
            for _ in 0..ACCEPTS_PER_TURN_MAX {
                let accepted = match is_watched.then(|| socket.accept()) {
                    None => break,
                    Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Some(Err(error)) if spares_the_listener(&error) => continue,
                    Some(accepted) => accepted.map(|(socket, _)| socket),
                };
                if accepted.is_err() {
                    *is_watched = epoll::delete(&self.epoll, &*socket).is_err();
                }
                handle(Event::Accepted { listener, socket: accepted });
            }
        }
    }
}

/// Linux reports through `accept` what befell a connection while it waited.
fn spares_the_listener(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(
            Errno::INTR
                | Errno::CONNABORTED
                | Errno::PROTO
                | Errno::NOPROTOOPT
                | Errno::NETDOWN
                | Errno::NETUNREACH
                | Errno::NONET
                | Errno::HOSTDOWN
                | Errno::HOSTUNREACH
        )
    )
}

impl AsFd for Acceptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
