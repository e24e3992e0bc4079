//! The server that MIGRATE sends keys to. Its connection is kept for a while, since keys are
//! usually moved in a long series of calls.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::threads;
use crate::codec::resp::write_command;
use crate::commands::data::prelude::{CommandResult, Error};

const REPLY_BYTES_MAX: u64 = 1024;
const IDLE_TIME_MAX: Duration = Duration::from_secs(10);
const IDLE_TARGETS_MAX: usize = 16;

/// Oldest first. `Some` exactly while a thread runs [`close_idle_targets`].
static IDLE: Mutex<Option<Vec<(Instant, Target)>>> = Mutex::new(None);

/// What a connection must match to be used again. A call without the credentials must not
/// inherit a login, nor one with a shorter timeout the longer.
#[derive(Clone, PartialEq)]
pub struct Route {
    pub host: Vec<u8>,
    pub port: Vec<u8>,
    /// The arguments of AUTH, if any.
    pub credentials: Vec<Vec<u8>>,
    pub database: Vec<u8>,
    pub timeout: Duration,
}

pub struct Target {
    stream: BufReader<TcpStream>,
    route: Route,
    may_be_stale: bool,
}

impl Target {
    /// A new connection, logged in and with its database selected.
    pub fn connect(route: Route) -> Result<Target, Error> {
        let stream = open_stream(&route)
            .map_err(|_| Error::fixed("IOERR error or timeout connecting to the client"))?;
        let mut target =
            Target { stream: BufReader::new(stream), route: route.clone(), may_be_stale: false };
        if !route.credentials.is_empty() {
            let credentials = route.credentials.iter().map(Vec::as_slice);
            target.call(&[&b"AUTH"[..]].into_iter().chain(credentials).collect::<Vec<_>>())?;
        }
        target.call(&[b"SELECT", &route.database])?;
        Ok(target)
    }

    /// A connection that an earlier call has left.
    pub fn take_idle(route: &Route) -> Option<Target> {
        let mut idle = IDLE.lock();
        let targets = idle.as_mut()?;
        let at = targets.iter().rposition(|(_, target)| target.route == *route)?;
        Some(Target { may_be_stale: true, ..targets.remove(at).1 })
    }

    /// Whether a failure may only mean that the other side closed it while it was idle.
    pub fn may_be_stale(&self) -> bool {
        self.may_be_stale
    }

    /// Offers the connection to later calls. All its replies must have been read.
    pub fn keep(self) {
        let mut idle = IDLE.lock();
        if idle.is_some() || threads::spawn("migrate", close_idle_targets).is_ok() {
            let targets = idle.get_or_insert_default();
            if targets.len() == IDLE_TARGETS_MAX {
                targets.remove(0);
            }
            targets.push((Instant::now(), self));
        }
    }

    fn call(&mut self, command: &[&[u8]]) -> CommandResult {
        self.send(command)?;
        self.verdict()?
    }

    pub fn send(&mut self, command: &[&[u8]]) -> CommandResult {
        let mut bytes = Vec::new();
        write_command(&mut bytes, command);
        let sent = self.stream.get_mut().write_all(&bytes);
        self.may_be_stale &= !is_timeout(&sent);
        sent.map_err(|_| Error::fixed("IOERR error or timeout writing to target instance"))
    }

    /// The outer error is the connection's, the inner one the target's refusal.
    pub fn verdict(&mut self) -> Result<CommandResult, Error> {
        let mut line = Vec::new();
        let read = (&mut self.stream).take(REPLY_BYTES_MAX).read_until(b'\n', &mut line);
        self.may_be_stale &= line.is_empty() && !is_timeout(&read);
        match (read, &line[..]) {
            (Ok(_), b"+OK\r\n") => Ok(Ok(())),
            (Ok(_), [b'-', text @ .., b'\r', b'\n']) => {
                Ok(Err(Error::from_parts(&[b"ERR Target instance replied with error: ", text])))
            }
            _ => Err(Error::fixed("IOERR error or timeout reading to target instance")),
        }
    }
}

fn open_stream(route: &Route) -> io::Result<TcpStream> {
    let port: u16 = String::from_utf8_lossy(&route.port).parse().map_err(io::Error::other)?;
    let stream = (&*String::from_utf8_lossy(&route.host), port)
        .to_socket_addrs()?
        .find_map(|address| TcpStream::connect_timeout(&address, route.timeout).ok())
        .ok_or(io::ErrorKind::NotConnected)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(route.timeout))?;
    stream.set_write_timeout(Some(route.timeout))?;
    Ok(stream)
}

fn is_timeout<T>(outcome: &io::Result<T>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

fn close_idle_targets() {
    loop {
        thread::sleep(Duration::from_secs(1));
        let mut idle = IDLE.lock();
        idle.get_or_insert_default().retain(|(since, _)| since.elapsed() < IDLE_TIME_MAX);
        if idle.take_if(|targets| targets.is_empty()).is_some() {
            return;
        }
    }
}
