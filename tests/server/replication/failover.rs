//! FAILOVER, and what clients are told when a primary becomes a replica.

use rustix::process::Signal;

use super::{assert_in_step, attach, follow, peer, wait_for_link};
use crate::support::{Client, Peer, Port, Server, wait_until};

fn wait_for_state(admin: &mut Client, state: &str) {
    wait_until(state, || admin.info("master_failover_state") == state);
}

fn pair() -> (Server, Server) {
    let (primary, replica) = (Server::start(&[]), Server::start(&[]));
    attach(&replica, &primary);
    assert_in_step(&primary, &replica);
    wait_until("it is online", || primary.client().info("slave0").contains("online"));
    (primary, replica)
}

/// Swaps the roles under a writer, whose acknowledged writes must all arrive without a full sync.
fn swap_roles(old: &Server, new: &Server) {
    let (mut admin, mut writer) = (old.client(), old.client());
    wait_until("it is online", || admin.run("INFO replication").text().contains("state=online"));
    let full_syncs = new.client().info_int("sync_full");
    let mut last = writer.run("INCR counter");
    admin.ok(&format!("FAILOVER TO 127.0.0.1 {}", new.port()));
    let refusal = loop {
        match writer.run("INCR counter") {
            refusal if refusal.is_error() => break refusal,
            count => last = count,
        }
    };
    assert!(refusal.error().starts_with("READONLY"), "{refusal:?}");
    wait_for_state(&mut admin, "no-failover");
    wait_for_link(old, "up");
    assert_eq!(new.client().run("INCR counter"), last.int() + 1);
    assert_in_step(new, old);
    assert_eq!(new.client().info_int("sync_full"), full_syncs);
}

#[test]
fn a_failover_swaps_the_roles_and_loses_nothing() {
    let args = ["--appendonly", "yes", "--appendfsync", "always"];
    let (first, second) = (Server::start(&args), Server::start(&args));
    attach(&second, &first);
    swap_roles(&first, &second);
    swap_roles(&second, &first);
}

#[test]
#[ignore = "needs the peers"]
fn a_failover_goes_to_each_peer_and_back() {
    for kind in Peer::ALL {
        let (ours, theirs) = (Server::start(&[]), peer(kind, &[]));
        attach(&theirs, &ours);
        swap_roles(&ours, &theirs);
        swap_roles(&theirs, &ours);
    }
}

#[test]
fn a_failover_that_times_out_or_is_aborted_lets_the_held_writes_go_on() {
    let (primary, replica) = pair();
    let (mut admin, mut writer) = (primary.client(), primary.client());
    replica.signal(Signal::STOP);
    admin.ok("FAILOVER TIMEOUT 20");
    writer.ok("SET a 1");
    assert_eq!(admin.info("master_failover_state"), "no-failover");
    let forced = format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 20 FORCE", replica.port());
    for (order, state) in [("FAILOVER", "waiting-for-sync"), (&forced, "failover-in-progress")] {
        admin.ok(order);
        wait_for_state(&mut admin, state);
        writer.send("SET a 2");
        wait_until("it is held", || admin.info_int("blocked_clients") == 1);
        assert_eq!(admin.run("FAILOVER").error(), "ERR FAILOVER already in progress.");
        assert!(admin.run("REPLICAOF NO ONE").error().contains("while failing over"));
        admin.ok("FAILOVER ABORT");
        assert_eq!(writer.read(), "OK");
        assert_eq!(admin.info("role"), "master");
    }
}

#[test]
fn a_target_that_refuses_leaves_the_primary_as_it_was() {
    let (primary, replica) = pair();
    replica.client().ok("ACL SETUSER default -psync");
    primary.client().ok("FAILOVER");
    primary.client().ok("SET a 1");
    assert_eq!(replica.client().info("role"), "slave");
    assert_in_step(&primary, &replica);
}

#[test]
fn a_failover_that_cannot_work_is_refused() {
    let (primary, replica) = pair();
    for (server, line, problem) in [
        (&replica, "FAILOVER", "when server is a replica"),
        (&replica, "PSYNC other 1 FAILOVER", "replid must match"),
        (&Server::start(&[]), "FAILOVER", "requires connected replicas"),
        (&primary, "FAILOVER ABORT", "No failover in progress"),
        (&primary, "FAILOVER TO 127.0.0.1 1", "is not a replica"),
        (&primary, "FAILOVER TIMEOUT 0", "greater than 0"),
        (&primary, "FAILOVER TIMEOUT 10 FORCE", "requires both"),
        (&primary, "FAILOVER TIMEOUT 10 TIMEOUT 10", "syntax error"),
    ] {
        assert!(server.client().run(line).error().contains(problem), "{line}");
    }
}

#[test]
fn becoming_a_replica_ends_waits_and_their_connections() {
    let (server, unused) = (Server::start(&[]), Port::reserve());
    let waiting = ["BLPOP list 0", "WAIT 1 0", "XREAD BLOCK 0 STREAMS stream $"].map(|line| {
        let mut client = server.client();
        client.send(line);
        client
    });
    wait_until("they block", || server.client().info_int("blocked_clients") == 3);
    follow(&server, unused.number);
    for mut client in waiting {
        assert!(client.read().error().contains("instance state changed"));
        assert!(client.is_closed());
    }
    assert_eq!(server.client().info("errorstat_UNBLOCKED"), "count=3");
}

#[test]
fn a_client_that_takes_redirects_is_sent_to_the_primary() {
    let (server, unused) = (Server::start(&[]), Port::reserve());
    let [mut client, mut queuing] = [(); 2].map(|()| server.client());
    assert!(client.run("READONLY").error().contains("cluster support disabled"));
    client.ok("CLIENT CAPA redirect unheard-of");
    client.send("BLPOP list 0");
    queuing.run_all(["CLIENT CAPA redirect", "MULTI", "SET a 1"]);
    wait_until("it blocks", || server.client().info_int("blocked_clients") == 1);
    follow(&server, unused.number);
    for reply in [client.read(), client.run("GET a"), client.run("SET a 1"), queuing.run("EXEC")] {
        assert_eq!(reply.error(), format!("REDIRECT 127.0.0.1:{}", unused.number));
    }
    client.ok("READONLY");
    assert!(client.run("GET a").is_nil());
    assert!(client.run("SET a 1").error().starts_with("REDIRECT"));
}
