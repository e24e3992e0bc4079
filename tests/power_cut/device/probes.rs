//! Asks a server how it is, without waiting long for one whose disk is failing.

use std::time::Duration;

use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use crate::support::{Client, Server, encode};

/// More than a server sets aside for its log.
const FLOOD_BYTES_MAX: usize = 24 << 20;
const FLOOD_VALUE_BYTES: usize = 200_000;
const FLOOD_REPLY_WAIT: Duration = Duration::from_millis(300);
const REPLY_WAIT: Duration = Duration::from_secs(3);

/// Leaves the exit status to be collected.
pub fn has_exited(server: &Server) -> bool {
    let pid = Pid::from_raw(server.pid() as i32).unwrap();
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    waitid(WaitId::Pid(pid), options).unwrap().is_some()
}

pub fn has_loaded(server: &Server) -> bool {
    let client = Client::try_connect(("127.0.0.1", server.port()));
    client.and_then(|mut client| client.try_run("DBSIZE")).is_ok_and(|reply| !reply.is_error())
}

pub fn takes_a_write(server: &Server) -> bool {
    set(&mut scratch_client(server), b"1", REPLY_WAIT)
}

/// Whether a new write, and so each one before it, is reported as synced.
pub fn syncs_a_write(server: &Server) -> bool {
    let mut client = scratch_client(server);
    set(&mut client, b"1", REPLY_WAIT) && {
        let reply = client.run("WAITAOF 1 0 500");
        !reply.is_error() && reply.items()[0] == 1
    }
}

/// Writes until a write is not taken.
pub fn flood(server: &Server) {
    let (mut client, value) = (scratch_client(server), vec![b'x'; FLOOD_VALUE_BYTES]);
    (0..FLOOD_BYTES_MAX / FLOOD_VALUE_BYTES).find(|_| !set(&mut client, &value, FLOOD_REPLY_WAIT));
}

/// Uses a database that the ledger does not.
fn scratch_client(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("SELECT 1");
    client
}

fn set(client: &mut Client, value: &[u8], wait: Duration) -> bool {
    client.send_raw(&encode(&[b"SET", &b"probe"[..], value]));
    client.read_within(wait).is_some_and(|reply| reply == "OK")
}
