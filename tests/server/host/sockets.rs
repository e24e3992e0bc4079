use std::net::{Shutdown, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::{Client, Server, output_of};

#[test]
fn serves_on_a_unix_socket_alone_and_replaces_a_stale_one() {
    let args = ["--port", "0", "--unixsocket", "s.sock", "--unixsocketperm", "660"];
    let mut server = Server::start(&args);
    let path = server.dir().join("s.sock");
    assert!(Client::try_connect(("127.0.0.1", server.port())).is_err());
    server.restart();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    assert_eq!(Client::try_connect_unix(&path).unwrap().run("PING"), "PONG");
    assert!(server.terminate().success());
    assert!(!path.exists());
}

#[test]
fn a_unix_client_that_ends_right_behind_its_request_is_answered_and_closed() {
    let server = Server::start(&["--unixsocket", "s.sock"]);
    let connect = || Client::try_connect_unix(&server.dir().join("s.sock")).unwrap();
    let large = "x".repeat(1 << 20);
    assert_eq!(connect().call(&["ECHO", &large]), &*large);
    for _ in 0..300 {
        let mut client = connect();
        assert_eq!(client.run("PING"), "PONG");
        client.send("ECHO last");
        client.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.read(), "last");
        assert!(client.is_closed());
    }
}

#[test]
fn a_port_in_use_stops_start_up() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let log = Server::builder().args(&["--port", &port]).fail().log;
    assert!(log.contains(&port) && log.contains("in use"), "{log}");
}

/// Moves this thread, and so the servers that it starts, to a network with only these addresses.
fn enter_private_network(addresses: &[&str]) {
    // SAFETY: a new network namespace changes nothing that Rust code relies on.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    output_of(Command::new("ip").args(["link", "set", "lo", "up"]));
    for address in addresses {
        output_of(Command::new("ip").args(["address", "add", address, "dev", "lo"]));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn serves_ipv6_and_skips_optional_addresses() {
    enter_private_network(&[]);
    let server = Server::start(&["--bind", "::1", "-192.0.2.9"]);
    assert_eq!(Client::try_connect(("::1", server.port())).unwrap().run("PING"), "PONG");
    assert!(Client::try_connect(("127.0.0.1", server.port())).is_err());
    let log = Server::builder().args(&["--bind", "::1", "192.0.2.9"]).fail().log;
    assert!(log.contains("192.0.2.9"), "{log}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn protected_mode_admits_outsiders_only_with_a_password() {
    enter_private_network(&["192.0.2.1/32"]);
    let server = Server::start(&["--bind", "* -::*", "--enable-protected-configs", "local"]);
    let outsider = || Client::try_connect(("192.0.2.1", server.port())).unwrap();
    let mut refused = outsider();
    assert!(refused.read().error().starts_with("DENIED"));
    assert!(refused.is_closed());
    assert_eq!(Client::try_connect(("::1", server.port())).unwrap().run("PING"), "PONG");

    let mut local = server.client();
    local.ok("CONFIG SET requirepass secret dbfilename a.rdb");
    let mut admitted = outsider();
    admitted.ok("AUTH secret");
    assert!(admitted.run("CONFIG SET dbfilename b.rdb").error().contains("protected"));

    assert_eq!(local.call(&["CONFIG", "SET", "requirepass", ""]), "OK");
    assert!(outsider().read().error().starts_with("DENIED"));
    local.ok("CONFIG SET protected-mode no");
    assert_eq!(outsider().run("PING"), "PONG");
}
