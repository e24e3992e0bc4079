//! A small blocking client.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::{PATIENCE, Reply};

/// One command in RESP.
pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args {
        bytes.extend(format!("${}\r\n", arg.as_ref().len()).bytes());
        bytes.extend(arg.as_ref());
        bytes.extend(b"\r\n");
    }
    bytes
}

fn words(line: &str) -> Vec<&str> {
    // Unoptimised, a look at each character of a large value costs more than the server's work on it.
    let has = |byte| line.as_bytes().contains(byte);
    if line.is_ascii() && !b"\t\n\x0b\x0c\r".iter().any(has) {
        return line.split(' ').filter(|word| !word.is_empty()).collect();
    }
    line.split_whitespace().collect()
}

/// Methods panic when the connection fails, except those named `try_`.
pub struct Client {
    input: BufReader<Socket>,
    /// Pushes that arrived while `call` waited for its reply.
    pushes: VecDeque<Reply>,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Client {
        Client::try_connect(("127.0.0.1", port)).expect("cannot connect")
    }

    pub fn try_connect(address: impl ToSocketAddrs) -> io::Result<Client> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        Client::over(stream.into())
    }

    pub fn try_connect_unix(path: &Path) -> io::Result<Client> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        Client::over(socket)
    }

    fn over(socket: Socket) -> io::Result<Client> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Client { input: BufReader::new(socket), pushes: VecDeque::new() })
    }

    #[track_caller]
    pub fn resp3(mut self) -> Client {
        assert_eq!(self.run("HELLO 3").field("proto"), 3);
        self
    }

    /// Runs a command whose arguments are separated by spaces.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        self.call(&words(line))
    }

    pub fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.try_call(&words(line))
    }

    /// Runs a command that must answer OK.
    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.run(line), "OK", "{line}");
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.try_call(args).expect("no reply")
    }

    /// Pushes are set aside for [`Self::push`], so subscribe in RESP3 with `send` and `read`.
    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.try_send_raw(&encode(args))?;
        loop {
            match self.try_read()? {
                push @ Reply::Push(_) => self.pushes.push_back(push),
                reply => return Ok(reply),
            }
        }
    }

    /// Sends all the commands and reads one reply for each, from two threads so that back-pressure cannot deadlock.
    pub fn pipeline<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> Vec<Reply> {
        let requests: Vec<_> =
            commands.into_iter().map(|command| encode(command.as_ref())).collect();
        let mut output = self.socket().try_clone().expect("cannot share the socket");
        std::thread::scope(|scope| {
            scope.spawn(|| output.write_all(&requests.concat()).expect("cannot send"));
            requests.iter().map(|_| self.read()).collect()
        })
    }

    /// [`Self::pipeline`] for commands whose arguments are separated by spaces.
    pub fn run_all(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        let lines: Vec<_> = lines.into_iter().collect();
        self.pipeline(lines.iter().map(|line| words(line.as_ref())))
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_raw(&encode(&words(line)));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.try_send_raw(bytes).expect("cannot send");
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.input.get_mut().write_all(bytes)
    }

    /// The next reply or push on the wire.
    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("no reply")
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.input)
    }

    /// The next reply, if one starts to arrive within `limit`.
    #[track_caller]
    pub fn read_within(&mut self, limit: Duration) -> Option<Reply> {
        self.socket().set_read_timeout(Some(limit)).unwrap();
        let silent =
            self.input.fill_buf().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        self.socket().set_read_timeout(Some(PATIENCE)).unwrap();
        (!silent).then(|| self.read())
    }

    /// The oldest push that was set aside, or else the next message.
    #[track_caller]
    pub fn push(&mut self) -> Reply {
        self.pushes.pop_front().unwrap_or_else(|| self.read())
    }

    /// Discards input until the server closes the connection. False if it stays open.
    pub fn is_closed(&mut self) -> bool {
        !io::copy(&mut self.input, &mut io::sink())
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    pub fn socket(&self) -> &Socket {
        self.input.get_ref()
    }

    /// The raw input, for what is not RESP.
    pub fn input(&mut self) -> &mut impl BufRead {
        &mut self.input
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.run("INFO everything").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let Some(value) = value else { panic!("INFO has no {field}") };
        value.to_owned()
    }

    #[track_caller]
    pub fn info_int(&mut self, field: &str) -> i64 {
        self.info(field).parse().expect("not an integer")
    }

    #[track_caller]
    pub fn config(&mut self, name: &str) -> String {
        self.call(&["CONFIG", "GET", name]).field(name).text()
    }
}
