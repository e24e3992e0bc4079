//! A replication link's socket, plain or TLS, for a thread that has nothing else to wait for.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::Socket;

use crate::base::doorbell::Doorbell;
use crate::engine::clients::Client;

const RECEIVE_BYTES: usize = 256 * 1024;
const LINE_BYTES_MAX: u64 = 4096;
/// How often a thread that waits looks whether its link has been closed on purpose.
pub const PATIENCE: Duration = Duration::from_millis(50);

/// What all links together have carried.
#[derive(Default)]
pub struct LinkTraffic {
    pub input_bytes: AtomicU64,
    pub output_bytes: AtomicU64,
}

pub struct Wire {
    socket: Socket,
    tls: Option<rustls::Connection>,
    /// Killing this client ends the link.
    client: Arc<Client>,
    /// `repl-timeout`.
    pub timeout: Duration,
    input: Vec<u8>,
    consumed: usize,
    traffic: Arc<LinkTraffic>,
    pub last_received: Instant,
    /// While this is set, reading also sends a newline each second, as a sign of life.
    pub last_newline: Option<Instant>,
}

fn or_zero(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        other => other,
    }
}

fn or_closed(received: io::Result<usize>) -> io::Result<usize> {
    or_zero(received.and_then(|len| {
        if len == 0 { Err(io::Error::other("the peer closed the connection")) } else { Ok(len) }
    }))
}

impl Wire {
    pub fn new(
        socket: Socket,
        tls: Option<rustls::Connection>,
        client: Arc<Client>,
        timeout: Duration,
        input: Vec<u8>,
        traffic: &Arc<LinkTraffic>,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Wire {
            socket,
            tls,
            client,
            timeout,
            input,
            consumed: 0,
            traffic: Arc::clone(traffic),
            last_received: Instant::now(),
            last_newline: None,
        })
    }

    pub fn unread(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    /// Fails once the link has been closed on purpose, or nothing has happened since `progress` for too long.
    pub fn check(&self, progress: Instant) -> io::Result<()> {
        if self.client.is_killed() {
            Err(io::Error::other("the link was closed on this side"))
        } else if progress.elapsed() > self.timeout {
            Err(io::Error::new(ErrorKind::TimedOut, "repl-timeout has passed"))
        } else {
            Ok(())
        }
    }

    /// False if encrypted bytes are still waiting for room in the socket.
    fn flush_tls(&mut self) -> io::Result<bool> {
        let Some(tls) = &mut self.tls else { return Ok(true) };
        while tls.wants_write() && or_zero(tls.write_tls(&mut &self.socket))? > 0 {}
        Ok(!tls.wants_write())
    }

    /// Sends what fits without waiting.
    pub fn try_send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.flush_tls()? || bytes.is_empty() {
            return Ok(0);
        }
        let taken = match &mut self.tls {
            None => or_zero(self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL))?,
            Some(tls) => tls.writer().write(&bytes[..bytes.len().min(RECEIVE_BYTES)])?,
        };
        self.traffic.output_bytes.fetch_add(taken as u64, Relaxed);
        self.flush_tls().map(|_| taken)
    }

    pub fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let mut progress = Instant::now();
        while !bytes.is_empty() || !self.flush_tls()? {
            self.check(progress)?;
            match self.try_send(bytes)? {
                0 => self.wait(PollFlags::OUT, None, PATIENCE)?,
                sent => (bytes, progress) = (&bytes[sent..], Instant::now()),
            }
        }
        Ok(())
    }

    /// Adds what has arrived to the unread input. False if nothing has.
    pub fn try_receive(&mut self) -> io::Result<bool> {
        if self.consumed >= self.unread().len() {
            self.input.drain(..std::mem::take(&mut self.consumed));
            self.input.shrink_to(self.input.len() * 2 + 4 * RECEIVE_BYTES);
        }
        self.input.reserve(RECEIVE_BYTES);
        let received = match &mut self.tls {
            None => or_closed(
                rustix::io::read(&self.socket, spare_capacity(&mut self.input))
                    .map_err(io::Error::from),
            )?,
            Some(tls) => {
                let received = or_closed(tls.read_tls(&mut &self.socket))?;
                let plain_bytes =
                    tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
                tls.reader().take(plain_bytes as u64).read_to_end(&mut self.input)?;
                self.flush_tls().map(|_| received)?
            }
        };
        if received > 0 {
            self.traffic.input_bytes.fetch_add(received as u64, Relaxed);
            self.last_received = Instant::now();
        }
        Ok(received > 0)
    }

    /// Waits until the socket is ready for `events`, or the doorbell rings.
    pub fn wait(
        &self,
        mut events: PollFlags,
        doorbell: Option<&Doorbell>,
        timeout: Duration,
    ) -> io::Result<()> {
        if self.tls.as_ref().is_some_and(|tls| tls.wants_write()) {
            events |= PollFlags::OUT;
        }
        let mut watched = vec![PollFd::new(&self.socket, events)];
        watched.extend(doorbell.map(|doorbell| PollFd::new(doorbell, PollFlags::IN)));
        let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
        or_zero(poll(&mut watched, Some(&timeout)).map_err(io::Error::from))?;
        if let Some(doorbell) = doorbell.filter(|_| !watched[1].revents().is_empty()) {
            doorbell.silence();
        }
        Ok(())
    }

    /// The next line that is not empty. Peers send empty ones while they prepare something.
    pub fn line(&mut self) -> io::Result<String> {
        loop {
            let mut line = Vec::new();
            self.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut line)?;
            if !line.ends_with(b"\n") {
                return Err(io::Error::other("the peer does not speak the replication protocol"));
            } else if let text @ [_, ..] = line.trim_ascii() {
                return Ok(text.escape_ascii().to_string());
            }
        }
    }
}

impl BufRead for Wire {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread().is_empty() {
            if self.last_newline.is_some_and(|last| last.elapsed().as_secs() >= 1) {
                self.last_newline = Some(Instant::now());
                self.try_send(b"\n")?;
            }
            if !self.try_receive()? {
                self.flush_tls()?;
                self.wait(PollFlags::IN, None, PATIENCE)?;
            }
            self.check(self.last_received)?;
        }
        Ok(self.unread())
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

impl Read for Wire {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}
