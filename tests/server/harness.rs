//! The test support itself, checked against real Redis servers.

use crate::support::{Peer, Reply, Server};

#[test]
#[ignore = "needs the peers"]
fn drives_each_peer() {
    for peer in Peer::ALL {
        let mut server = Server::start_peer(peer, &["--appendonly", "yes"]);
        let mut client = server.client().resp3();
        assert_eq!(client.run_all(["HSET h a 1", "GET missing"]), [Reply::Int(1), Reply::Nil]);
        server.restart();
        assert_eq!(server.client().run("HGETALL h").field("a"), "1");
        assert!(server.terminate().success());
        assert!(server.fail_restart_with(&["--no-such", "thing"]).log.contains("no-such"));
    }
}
