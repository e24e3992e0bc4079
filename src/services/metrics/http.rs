//! As much HTTP as a scraper needs: one GET or HEAD for each connection, all on one thread.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::base::memory::Overhead;
use crate::host::METRICS_CONNECTIONS_MAX;

const REQUEST_BYTES_MAX: usize = 8 * 1024;
const HEADERS_MAX: usize = 64;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
/// A new connection is given this long before it counts as idle.
const GRACE: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);
const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const ACCEPT_FAILURE_PAUSE: Duration = Duration::from_millis(50);

pub const OK: &str = "200 OK";
pub const NOT_FOUND: &str = "404 Not Found";
pub const UNAVAILABLE: &str = "503 Service Unavailable";
const BAD_REQUEST: &str = "400 Bad Request";
const WRONG_METHOD: &str = "405 Method Not Allowed";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";

pub struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn text(status: &'static str, line: &str) -> Self {
        Response { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    fn into_stage(self, wants_body: bool) -> Stage {
        let Response { status, content_type, body } = self;
        let (len, body) = (body.len(), if wants_body { &body[..] } else { "" });
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {len}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
        );
        // A scrape must not evict keys.
        let mut overhead = Overhead::default();
        overhead.set(text.capacity());
        Stage::Sending { text, sent: 0, _overhead: overhead }
    }
}

pub struct Server {
    listeners: Vec<TcpListener>,
    /// Oldest first.
    connections: VecDeque<Connection>,
}

impl Server {
    pub fn new(listeners: Vec<TcpListener>) -> io::Result<Self> {
        listeners.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        Ok(Server { listeners, connections: VecDeque::new() })
    }

    /// Waits for something to do, and does it. `answer` gets a path and when it was asked for,
    /// and is called again in later turns while it returns `None`.
    pub fn turn(&mut self, answer: impl Fn(&str, Instant) -> Option<Response>) {
        self.wait();
        self.accept();
        self.connections.retain_mut(|connection| {
            let is_open = match connection.advance(&answer) {
                Ok(is_open) => is_open,
                Err(error) => is_passing(&error),
            };
            is_open && connection.opened.elapsed() < CONNECTION_LIFETIME
        });
    }

    fn wait(&self) {
        let arrivals = if self.has_room() { PollFlags::IN } else { PollFlags::empty() };
        let listeners = self.listeners.iter().map(|listener| PollFd::new(listener, arrivals));
        let sockets = self.connections.iter().filter_map(|connection| {
            Some(PollFd::new(&connection.socket, connection.stage.interest()?))
        });
        let mut watched: Vec<_> = listeners.chain(sockets).collect();
        let is_answer_due = watched.len() < self.listeners.len() + self.connections.len();
        let timeout =
            if is_answer_due || arrivals.is_empty() { RETRY_INTERVAL } else { IDLE_INTERVAL };
        if poll(&mut watched, Timespec::try_from(timeout).ok().as_ref()).is_err() {
            std::thread::sleep(RETRY_INTERVAL);
        }
    }

    /// Without it, a newcomer waits in the backlog for one of the answers that are under way.
    fn has_room(&self) -> bool {
        self.connections.len() < METRICS_CONNECTIONS_MAX
            || self.connections.iter().any(Connection::is_idle)
    }

    fn accept(&mut self) {
        for listener in &self.listeners {
            if !self.has_room() {
                return;
            }
            match listener.accept().and_then(|(socket, _)| Connection::new(socket)) {
                Ok(connection) => {
                    // Refusing the newest would let idle connections lock a supervisor's probes out.
                    if self.connections.len() == METRICS_CONNECTIONS_MAX {
                        let idle = self.connections.iter().position(Connection::is_idle);
                        self.connections.remove(idle.unwrap_or(0));
                    }
                    self.connections.push_back(connection);
                }
                Err(error) if is_passing(&error) => {}
                // Out of descriptors, the listener stays readable.
                Err(_) => std::thread::sleep(ACCEPT_FAILURE_PAUSE),
            }
        }
    }
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

struct Connection {
    socket: TcpStream,
    opened: Instant,
    stage: Stage,
}

enum Stage {
    Receiving(Vec<u8>),
    Answering {
        path: String,
        asked: Instant,
        wants_body: bool,
    },
    Sending {
        text: String,
        sent: usize,
        _overhead: Overhead,
    },
    /// Closing with input unread would reset the connection, and could lose the response.
    Draining {
        bytes_left: usize,
    },
}

impl Stage {
    fn interest(&self) -> Option<PollFlags> {
        match self {
            Stage::Receiving(_) | Stage::Draining { .. } => Some(PollFlags::IN),
            Stage::Answering { .. } => None,
            Stage::Sending { .. } => Some(PollFlags::OUT),
        }
    }

    /// `None` while the request is incomplete.
    fn after_request(bytes: &[u8]) -> Option<Stage> {
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        let refusal = match request.parse(bytes) {
            Ok(httparse::Status::Complete(_)) if matches!(request.method?, "GET" | "HEAD") => {
                let target = request.path?.split('?').next()?;
                let after_host = |rest: &'_ str| rest.find('/').map_or(0, |at| rest.len() - at);
                let path_len = target.strip_prefix("http://").map_or(target.len(), after_host);
                let path = target[target.len() - path_len..].to_owned();
                let wants_body = request.method? == "GET";
                return Some(Stage::Answering { path, asked: Instant::now(), wants_body });
            }
            Ok(httparse::Status::Complete(_)) => WRONG_METHOD,
            Ok(httparse::Status::Partial) if bytes.len() < REQUEST_BYTES_MAX => return None,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => TOO_LARGE,
            Err(_) => BAD_REQUEST,
        };
        Some(Response::text(refusal, refusal).into_stage(true))
    }
}

impl Connection {
    fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Connection { socket, opened: Instant::now(), stage: Stage::Receiving(Vec::new()) })
    }

    /// Whether the next move is the peer's.
    fn is_idle(&self) -> bool {
        match self.stage {
            Stage::Receiving(_) | Stage::Sending { .. } => self.opened.elapsed() > GRACE,
            Stage::Answering { .. } => false,
            Stage::Draining { .. } => true,
        }
    }

    /// Goes as far as it can without waiting. Returns whether the connection is still of use.
    fn advance(&mut self, answer: impl Fn(&str, Instant) -> Option<Response>) -> io::Result<bool> {
        let mut buffer = [0; REQUEST_BYTES_MAX];
        loop {
            match &mut self.stage {
                Stage::Receiving(request) => {
                    let len = self.socket.read(&mut buffer[request.len()..])?;
                    request.extend_from_slice(&buffer[request.len()..][..len]);
                    match Stage::after_request(request) {
                        Some(stage) => self.stage = stage,
                        None => return Ok(len > 0),
                    }
                }
                Stage::Answering { path, asked, wants_body } => match answer(path, *asked) {
                    Some(response) => self.stage = response.into_stage(*wants_body),
                    None => return Ok(true),
                },
                Stage::Sending { text, sent, .. } if *sent < text.len() => {
                    *sent += self.socket.write(&text.as_bytes()[*sent..])?;
                }
                Stage::Sending { .. } => {
                    self.socket.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Draining { bytes_left: 8 * REQUEST_BYTES_MAX };
                }
                Stage::Draining { bytes_left } => {
                    let len = self.socket.read(&mut buffer)?;
                    *bytes_left = bytes_left.saturating_sub(len);
                    return Ok(len > 0 && *bytes_left > 0);
                }
            }
        }
    }
}
