//! Files from real servers to Ringkeep and back.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Medium, dir_with_rdb};
use crate::support::contents::Contents;
use crate::support::{Peer, Server, dataset, shared};

/// `None` is Ringkeep.
type Kind = Option<Peer>;

fn start(kind: Kind, medium: Medium, dir: &Path) -> Server {
    medium.start(kind.into_iter().fold(Server::builder(), |builder, peer| builder.peer(peer)), dir)
}

/// Hands one directory along `route`. Each server stores the data again in its own way.
fn hand_over(route: &[Kind], medium: Medium, fill: impl Fn(&Server)) {
    let dir = tempfile::tempdir().unwrap();
    let mut server = start(route[0], medium, dir.path());
    fill(&server);
    if medium == Medium::Log {
        // Redis 7.0 does not log groups' read counts, so compare with what its own replay gives.
        server.restart();
    }
    let mut contents = Contents::of(&server);
    for (stop, &next) in route.iter().enumerate().skip(1) {
        medium.store(&server);
        assert!(server.terminate().success());
        server = start(next, medium, dir.path());
        contents.assert_held_by(&server, &format!("{medium:?} along {:?}", &route[..=stop]));
        server.client().run("RPUSH visits stop");
        contents = Contents::of(&server);
    }
}

fn there_and_back(peer: Peer) {
    for medium in Medium::ALL {
        hand_over(&[Some(peer), None, Some(peer)], medium, dataset::fill);
    }
    // Only here does the peer replay all the commands as Ringkeep logs them.
    hand_over(&[None, Some(peer)], Medium::Log, dataset::fill);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn redis_7_0_there_and_back() {
    there_and_back(Peer::Redis70);
}

#[test]
#[ignore = "needs Redis 8.2"]
fn redis_8_2_there_and_back() {
    there_and_back(Peer::Redis82);
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn valkey_9_1_there_and_back() {
    there_and_back(Peer::Valkey91);
}

#[test]
#[ignore = "needs Redis 8.2 and Valkey 9.1"]
fn field_ttls_travel_wherever_the_format_is_understood() {
    let (redis, valkey) = (Some(Peer::Redis82), Some(Peer::Valkey91));
    for medium in Medium::ALL {
        hand_over(&[redis, None, redis], medium, dataset::add_field_ttls);
        hand_over(&[valkey, None, None], medium, dataset::add_field_ttls);
    }
    // Valkey cannot read RDB version 12, so the way back to it is commands.
    hand_over(&[valkey, None, valkey], Medium::CommandBase, dataset::add_field_ttls);
    let ours = Server::start(&[]);
    dataset::add_field_ttls(&ours);
    Medium::Rdb.store(&ours);
    let dir = dir_with_rdb(&fs::read(ours.dir().join("dump.rdb")).unwrap());
    for peer in [Peer::Redis70, Peer::Valkey91] {
        let log = Server::builder().peer(peer).dir(&dir).fail().log;
        assert!(log.contains("Can't handle RDB format version 12"), "{log}");
    }
}

/// Redis and Valkey 9.1 frame an element of this size differently. We read both and write Redis's.
#[test]
#[ignore = "needs Redis 7.0, Redis 8.2 and Valkey 9.1"]
fn a_stream_value_at_the_disputed_listpack_size_is_read_from_both() {
    let route = [Some(Peer::Valkey91), None, Some(Peer::Redis70), None, Some(Peer::Redis82)];
    hand_over(&route, Medium::Rdb, |server| {
        assert_eq!(server.client().call(&["XADD", "s", "1-1", "f", &"x".repeat(16_378)]), "1-1");
    });
}

#[test]
#[ignore = "needs Redis 7.0 and its checkers"]
fn redis_7_0_and_its_checkers_accept_our_files() {
    for medium in Medium::ALL {
        let mut ours = Server::start(medium.args());
        dataset::fill(&ours);
        medium.store(&ours);
        ours.client().ok("SET after storing");
        let (checker, file) = match medium {
            Medium::Rdb => ("redis-check-rdb", "dump.rdb"),
            _ => ("redis-check-aof", "appendonlydir/appendonly.aof.manifest"),
        };
        ours.restart();
        let contents = Contents::of(&ours);
        assert!(ours.terminate().success());
        let checked = Command::new(checker).arg(ours.dir().join(file)).output().unwrap();
        assert!(checked.status.success(), "{medium:?}: {}", checked.stdout.escape_ascii());
        let redis = start(Some(Peer::Redis70), medium, ours.dir());
        contents.assert_held_by(&redis, &format!("{medium:?}"));
    }
}

#[test]
#[ignore = "needs Redis 7.0 and ../shared"]
fn public_samples_hold_what_redis_serves() {
    let Some(folder) = shared("rdb") else { return };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let samples: Vec<_> = paths.filter(|path| path.extension() == Some("rdb".as_ref())).collect();
    assert!(samples.len() >= 17);
    for path in samples {
        let rdb = fs::read(&path).unwrap();
        let (dir, name) = (dir_with_rdb(&rdb), path.display().to_string());
        if name.contains("with_module") {
            let log = Server::builder().dir(&dir).fail().log;
            assert!(log.contains("module 'ReJSON-RL'"), "{log}");
            assert_eq!(fs::read(dir.path().join("dump.rdb")).unwrap(), rdb);
            continue;
        }
        let contents = Contents::of(&start(Some(Peer::Redis70), Medium::Rdb, dir.path()));
        let ours = start(None, Medium::Rdb, dir.path());
        contents.assert_held_by(&ours, &name);
        Medium::Rdb.store(&ours);
        contents.assert_held_by(&start(Some(Peer::Redis70), Medium::Rdb, dir.path()), &name);
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn results_that_redis_would_compute_differently_are_logged_as_results() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let sorts = ["RPUSH l c b a", "SORT l BY w_* ALPHA STORE sorted"];
    let ranges = ["ZADD z 1 b 2 a", "ZRANGESTORE stored z [b + BYLEX", "ZREMRANGEBYLEX z [b +"];
    server.client().run_all(sorts.into_iter().chain(ranges));
    let contents = crate::support::contents::Contents::of(&server);
    assert!(server.terminate().success());
    let redis =
        Server::builder().peer(Peer::Redis70).dir(server.dir()).args(&["--appendonly", "yes"]);
    contents.assert_held_by(&redis.start(), "replayed by Redis");
}
