//! Just enough of a client to ask a server for a snapshot.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use socket2::Socket;

use crate::cli::tools::ToolError;
use crate::codec::resp::write_command;

/// Far more than any reply that a backup asks for.
const REPLY_BYTES_MAX: u64 = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The variable that redis-cli reads. An argument would show the password in the process list.
const PASSWORD_VARIABLE: &str = "REDISCLI_AUTH";

#[derive(clap::Args)]
pub struct Address {
    /// The server's address on this machine
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// Its plain TCP port
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// Its Unix socket
    #[arg(long, value_name = "PATH", conflicts_with_all = ["host", "port"])]
    socket: Option<PathBuf>,
    /// The ACL user. The password is read from REDISCLI_AUTH
    #[arg(long)]
    user: Option<String>,
}

/// The last string of a reply, or the server's error text.
pub type Answer = Result<Vec<u8>, String>;

pub struct Connection(BufReader<Socket>);

impl Address {
    pub fn connect(&self, timeout: Duration) -> Result<Connection, ToolError> {
        let socket = self.open(timeout).map_err(|error| {
            let tcp = format!("{}:{}", self.host, self.port);
            let place = self.socket.as_ref().map_or(tcp, |path| path.display().to_string());
            ToolError::Failed(format!("cannot connect to {place}: {error}"))
        })?;
        let mut connection = Connection(BufReader::new(socket));
        let password = std::env::var(PASSWORD_VARIABLE).ok();
        match (&self.user, &password) {
            (None, None) => Vec::new(),
            (None, Some(password)) => connection.demand(&["AUTH", password])?,
            (Some(user), Some(password)) => connection.demand(&["AUTH", user, password])?,
            (Some(_), None) => {
                return Err(ToolError::Usage(format!("--user needs {PASSWORD_VARIABLE}")));
            }
        };
        Ok(connection)
    }

    fn open(&self, timeout: Duration) -> io::Result<Socket> {
        let socket = match &self.socket {
            Some(path) => Socket::from(UnixStream::connect(path)?),
            None => {
                let mut stream = Err(io::ErrorKind::AddrNotAvailable.into());
                for address in (self.host.as_str(), self.port).to_socket_addrs()? {
                    stream =
                        stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
                }
                Socket::from(stream?)
            }
        };
        socket.set_read_timeout(Some(timeout))?;
        Ok(socket)
    }
}

impl Connection {
    pub fn ask(&mut self, command: &[&str]) -> Result<Answer, ToolError> {
        let mut request = Vec::new();
        write_command(&mut request, command);
        let sent = self.0.get_mut().write_all(&request);
        sent.and_then(|()| read_answer(&mut self.0.by_ref().take(REPLY_BYTES_MAX)))
            .map_err(|error| ToolError::Failed(format!("no answer to {}: {error}", command[0])))
    }

    /// As `ask`, but an error reply ends the backup.
    pub fn demand(&mut self, command: &[&str]) -> Result<Vec<u8>, ToolError> {
        self.ask(command)?.map_err(|text| refused(command[0], &text))
    }
}

pub fn refused(command: &str, text: &str) -> ToolError {
    ToolError::Failed(format!("the server refused {command}: {text}"))
}

fn read_answer(input: &mut impl BufRead) -> io::Result<Answer> {
    let malformed = || io::Error::other("the reply is cut short or is not RESP");
    let (mut last, mut items_left) = (Vec::new(), 1u64);
    while items_left > 0 {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let [kind, text @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed()) };
        let length = str::from_utf8(text).ok().and_then(|text| text.parse::<u64>().ok());
        items_left -= 1;
        match (kind, length.filter(|&length| length < REPLY_BYTES_MAX)) {
            (b'-', _) => {
                return Ok(Err(String::from_utf8_lossy(text).replace(char::is_control, "?")));
            }
            (b'+', _) => last = text.to_vec(),
            (b'*', Some(length)) => items_left += length,
            (b'$', Some(length)) => {
                last = vec![0; length as usize];
                input.read_exact(&mut last)?;
                input.read_exact(&mut [0; 2])?;
            }
            _ => return Err(malformed()),
        }
    }
    Ok(Ok(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_the_last_string_and_refuses_what_is_not_a_reply() {
        let read = |bytes: &[u8]| read_answer(&mut &*bytes).ok();
        assert_eq!(read(b"*2\r\n$3\r\ndir\r\n$2\r\n/x\r\n"), Some(Ok(b"/x".to_vec())));
        assert_eq!(read(b"-ERR \x1b[2J\r\n"), Some(Err("ERR ?[2J".into())));
        for bad in
            [&b""[..], b"HTTP/1.1 400\r\n", b"$99999999999\r\n", b"$5\r\nab", b"*2\r\n+a\r\n"]
        {
            assert_eq!(read(bad), None);
        }
    }
}
