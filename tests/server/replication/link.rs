//! Equal contents under continuous writes, through links that break.

use super::proxy::Proxy;
use super::{Writes, assert_in_step, attach, follow, peer, wait_for_link};
use crate::support::{Peer, Server, dataset, wait_until};

const BACKLOG: [&str; 2] = ["--repl-backlog-size", "32mb"];

fn survives_cuts(primary: &Server, replica: &Server) {
    dataset::fill(primary);
    replica.client().ok("SET old data");
    let (writes, proxy) = (Writes::start(primary), Proxy::to(primary.port()));
    proxy.cut_after(60_000, || follow(replica, proxy.port));
    assert_eq!(replica.client().run("GET old"), "data");
    proxy.allow(i64::MAX);
    wait_for_link(replica, "up");
    let mut stats = primary.client();
    let (full, partial) = (stats.info_int("sync_full"), stats.info_int("sync_partial_ok"));
    for (cuts, bytes) in [(1, 3001), (2, 4321)] {
        proxy.cut_after(bytes, || {});
        proxy.allow(i64::MAX);
        wait_until("it resumes", || stats.info_int("sync_partial_ok") >= partial + cuts);
    }
    drop(writes);
    assert_in_step(primary, replica);
    assert_eq!(stats.info_int("sync_full"), full);
}

#[test]
fn between_two_of_ours_with_different_thread_counts() {
    let primary =
        Server::start(&[&BACKLOG[..], &["--threads", "4", "--appendonly", "yes"]].concat());
    let mut replica =
        Server::start(&["--threads", "1", "--appendonly", "yes", "--appendfsync", "always"]);
    survives_cuts(&primary, &replica);
    replica.restart_with(&["--threads", "3", "--appendonly", "yes"]);
    super::Contents::of(&primary).assert_held_by(&replica, "from the replica's own log");
}

#[test]
#[ignore = "needs the peers"]
fn from_each_peer_in_both_framings() {
    for (kind, diskless) in Peer::ALL.into_iter().flat_map(|kind| [(kind, "yes"), (kind, "no")]) {
        let primary = peer(kind, &[&BACKLOG[..], &["--repl-diskless-sync", diskless]].concat());
        survives_cuts(&primary, &Server::start(&["--threads", "2"]));
    }
}

#[test]
#[ignore = "needs the peers"]
fn to_each_peer() {
    for kind in Peer::ALL {
        survives_cuts(
            &Server::start(&[&BACKLOG[..], &["--threads", "3"]].concat()),
            &peer(kind, &[]),
        );
    }
}

#[test]
fn a_replica_of_a_replica_starts_in_the_right_database() {
    let [first, second, third] =
        [(); 3].map(|()| Server::start(&["--save", "", "--rdb-del-sync-files", "yes"]));
    attach(&second, &first);
    for _ in 0..10 {
        let mut client = first.client();
        let writing =
            std::thread::spawn(move || {
                (0..20).for_each(|_| {
                    drop(client.run_all(
                        (0..90).flat_map(|n| [format!("SELECT {}", n % 3), "INCR n".into()]),
                    ))
                });
            });
        third.client().ok("REPLICAOF NO ONE");
        attach(&third, &second);
        writing.join().unwrap();
        assert_in_step(&first, &third);
    }
}

#[test]
fn a_chain_follows_a_promotion_without_a_full_sync() {
    let [first, second, third] = [(); 3].map(|()| Server::start(&BACKLOG));
    let writes = Writes::start(&first);
    attach(&second, &first);
    attach(&third, &second);
    drop(writes);
    assert_in_step(&first, &third);
    second.client().ok("REPLICAOF NO ONE");
    let writes = Writes::start(&second);
    attach(&first, &second);
    drop(writes);
    [&first, &third].into_iter().for_each(|replica| assert_in_step(&second, replica));
    assert_eq!(second.client().info_int("sync_full"), 1);
}
