//! A worker's sockets, behind completions: io_uring delivers them, and epoll imitates it.

mod acceptor;
mod buffers;
mod epoll;
mod uring;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::io::Errno;
use socket2::Socket;

pub enum Event<'a> {
    /// After an error the listener rests until [`Driver::accept`] is called again.
    Accepted {
        listener: usize,
        socket: io::Result<Socket>,
    },
    Received {
        slot: usize,
        bytes: &'a [u8],
    },
    /// The peer will send nothing more.
    Ended {
        slot: usize,
    },
    Sent {
        slot: usize,
        buffer: Vec<u8>,
        failed: bool,
    },
    /// The last event of a slot, after [`Driver::release`].
    Released {
        slot: usize,
        socket: Socket,
    },
}

/// The driver owns each socket for as long as the kernel might use its descriptor.
pub trait Driver {
    /// Starts or resumes accepting on the listeners that the driver was given.
    fn accept(&mut self);
    /// Takes a socket and starts receiving on it.
    fn attach(&mut self, slot: usize, socket: Socket);
    /// A little more may still arrive after receiving is turned off.
    fn set_receiving(&mut self, slot: usize, on: bool);
    /// Sends all of `buffer`. A slot has one send at a time.
    fn send(&mut self, slot: usize, buffer: Vec<u8>);
    /// Cancels whatever the slot has under way.
    fn release(&mut self, slot: usize);
    /// Starts what was asked for, waits up to `timeout` for an event or the doorbell, and hands
    /// over all events there are. A driver that can may sleep on until there are `events` of them.
    fn poll(
        &mut self,
        timeout: Duration,
        events: usize,
        handle: &mut dyn FnMut(Event<'_>),
    ) -> io::Result<()>;
}

/// Opens a driver for the calling thread.
pub fn open(
    use_uring: bool,
    doorbell: BorrowedFd<'_>,
    listeners: &[&Socket],
) -> io::Result<Box<dyn Driver>> {
    let doorbell = doorbell.try_clone_to_owned()?;
    let listeners =
        listeners.iter().map(|listener| listener.try_clone()).collect::<io::Result<_>>()?;
    let acceptor = acceptor::Acceptor::new(listeners)?;
    Ok(if use_uring {
        Box::new(uring::Ring::new(doorbell, acceptor)?)
    } else {
        Box::new(epoll::Epoll::new(doorbell, acceptor)?)
    })
}

/// Whether this process may create a ring with everything that workers rely on.
pub fn probe_uring() -> io::Result<()> {
    uring::create(1).map(drop)
}

/// How long to wait for a kernel that is short of memory, rather than spin.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(1);

/// Whether a send or receive that failed so has moved no bytes and left its connection sound.
/// A ring cancels by itself what needs a kernel worker that it cannot start.
fn is_passing(error: Errno) -> bool {
    matches!(error, Errno::AGAIN | Errno::INTR | Errno::NOBUFS | Errno::NOMEM | Errno::CANCELED)
}

/// Room for per-socket state, by slot.
fn grow_to<T>(links: &mut Vec<Option<T>>, slot: usize) -> &mut Option<T> {
    if links.len() <= slot {
        links.resize_with(slot + 1, || None);
    }
    &mut links[slot]
}
