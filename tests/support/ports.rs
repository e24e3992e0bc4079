//! Loopback ports that no other test, in this process or another, can take.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use socket2::{Domain, Socket, Type};

/// Below the kernel's ephemeral range, so that no outgoing connection lands on a port between restarts.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

/// A free port, reserved until this is dropped.
pub struct Port {
    pub number: u16,
    /// An abstract socket name is a machine-wide lock that dies with its process.
    _lock: UnixDatagram,
}

impl Port {
    pub fn reserve() -> Port {
        let try_reserve = |number| {
            let name =
                SocketAddr::from_abstract_name(format!("ringkeep-test-port-{number}")).ok()?;
            let lock = UnixDatagram::bind_addr(&name).ok()?;
            // Bound but never listening, so a copy inherited by a child being spawned does not block the server.
            let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
            probe.set_reuse_address(true).ok()?;
            probe.bind(&SocketAddrV4::new(Ipv4Addr::LOCALHOST, number).into()).ok()?;
            Some(Port { number, _lock: lock })
        };
        (0..1000).find_map(|_| try_reserve(fastrand::u16(PORTS))).expect("no free port")
    }
}
