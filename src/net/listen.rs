//! Listening sockets, and the checks on a connection before it gets a worker.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::crew::{Accepted, Crew};
use crate::config::{BindAddress, Config};
use crate::engine::clients::Address;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED Redis is running in protected mode because protected mode is enabled \
    and no password is set for the default user. In this mode connections are only accepted from the \
    loopback interface. To accept others, set a password (requirepass), or, only on a network that \
    you trust, run 'CONFIG SET protected-mode no' from loopback or start the server with \
    '--protected-mode no'.\r\n";

pub struct Listener {
    pub(super) socket: Socket,
    is_tls: bool,
    unix_path: Option<PathBuf>,
}

impl Listener {
    pub fn open_all(config: &Config) -> Result<Vec<Listener>, String> {
        let mut listeners = Vec::new();
        for (port, is_tls) in [(config.port, false), (config.tls_port, true)] {
            for BindAddress { host, optional } in config.bind.iter().filter(|_| port != 0) {
                let failure = |error| {
                    format!("Could not create server TCP listening socket {host}:{port}: {error}")
                };
                match listen_tcp(host, port, config.tcp_backlog) {
                    Ok(socket) => listeners.push(Listener { socket, is_tls, unix_path: None }),
                    Err(error) if *optional && error.kind() != io::ErrorKind::AddrInUse => {
                        log::info!("{}", failure(error));
                    }
                    Err(error) => return Err(failure(error)),
                }
            }
        }
        if let Some(path) = &config.unixsocket {
            let socket = listen_unix(path, config).map_err(|error| {
                format!("Failed opening Unix socket {}: {error}", path.display())
            })?;
            listeners.push(Listener { socket, is_tls: false, unix_path: Some(path.clone()) });
        }
        if listeners.is_empty() {
            return Err(
                "Configured to not listen anywhere: set port, tls-port or unixsocket".into()
            );
        }
        Ok(listeners)
    }

    pub fn into_tcp(self) -> std::net::TcpListener {
        self.socket.into()
    }

    /// Sends a new connection to a worker, or tells it why not.
    pub(super) fn admit(&self, socket: Socket, crew: &Crew, config: &Config) {
        let address = match &self.unix_path {
            Some(path) => Address::Unix(path.clone()),
            None => match prepare_tcp(&socket, config) {
                Ok(address) => address,
                Err(error) => return log::debug!("Dropping a new connection: {error}"),
            },
        };
        let refusal = if crew.connection_count() >= config.maxclients {
            Some(TOO_MANY)
        } else {
            (config.protected_mode && crew.engine.acl.is_open() && !address.is_local())
                .then_some(PROTECTED)
        };
        let stats = crew.engine.stats.lane(0);
        if let Some(refusal) = refusal {
            stats.connections_rejected.add(1);
            let _ =
                socket.send_with_flags(refusal.as_bytes(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        } else {
            stats.connections_accepted.add(1);
            crew.assign(Accepted { socket, address, is_tls: self.is_tls });
        }
    }
}

fn listen_tcp(host: &str, port: u16, backlog: i32) -> io::Result<Socket> {
    let address: SocketAddr = match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (host, port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket)
}

fn listen_unix(path: &Path, config: &Config) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // Only a socket that nobody answers on is a leftover; anything else is somebody's.
    let is_socket = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog)?;
    Ok(socket)
}

fn prepare_tcp(socket: &Socket, config: &Config) -> io::Result<Address> {
    socket.set_tcp_nodelay(true)?;
    if config.tcp_keepalive != 0 {
        // The kernel refuses anything longer.
        let idle = Duration::from_secs(config.tcp_keepalive.min(32767));
        let interval = (idle / 3).max(Duration::from_secs(1));
        socket.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3),
        )?;
    }
    let ip = |address: SockAddr| address.as_socket().ok_or(io::ErrorKind::InvalidData);
    Ok(Address::Tcp { peer: ip(socket.peer_addr()?)?, local: ip(socket.local_addr()?)? })
}
