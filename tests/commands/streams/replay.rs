//! Random work on a stream, and the state that files made during it bring back.

use fastrand::Rng;

use crate::conversation::{Source, converse};
use crate::support::{Peer, Reply, Server};

const AOF: [&str; 2] = ["--appendonly", "yes"];

/// Commands whose outcome does not depend on the clock. With `policies`, also Redis 8.2's.
fn workload(seed: u64, policies: bool) -> Vec<String> {
    let mut random = Rng::with_seed(seed);
    let setup = ["CONFIG SET stream-node-max-entries 9 stream-node-max-bytes 400"];
    let groups = ["XGROUP CREATE s g 0 MKSTREAM", "XGROUP CREATE s h 0 ENTRIESREAD 0"];
    let work = (1..700).map(|step| command(&mut random, step, policies));
    setup.into_iter().chain(groups).map(String::from).chain(work).collect()
}

fn command(random: &mut Rng, step: u64, policies: bool) -> String {
    let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
    let policy = if policies { pick(&["", " KEEPREF", " DELREF", " ACKED"]) } else { "" };
    let (group, consumer) = (pick(&["g", "h"]), pick(&["ann", "bob", "cy"]));
    let fields = pick(&["n 1", "n 70000", "n 1 other -5", "n text-of-a-length-that-fills-nodes"]);
    let (noack, exactness) = (pick(&["", "", " NOACK"]), pick(&["~", "="]));
    let claim = pick(&["", " JUSTID", " FORCE", " FORCE RETRYCOUNT 9"]);
    let [id, other] = [(); 2].map(|()| (step / 2).saturating_sub(random.u64(..40)));
    let (count, len) = (random.u8(1..6), random.u8(20..80));
    match random.u8(..if policies { 44 } else { 40 }) {
        0..14 => format!("XADD s {}-* {fields}", step / 2),
        14..16 => format!("XADD s MAXLEN {exactness} {len}{policy} {}-* {fields}", step / 2),
        16 => format!("XTRIM s MINID {exactness} {}{policy}", id.saturating_sub(20)),
        17 => format!("XTRIM s MAXLEN ~ {len} LIMIT 10{policy}"),
        18..20 => format!("XDEL s {id} {other}"),
        20..27 => format!("XREADGROUP GROUP {group} {consumer} COUNT {count}{noack} STREAMS s >"),
        27 if !policies => {
            format!("XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS s {id}")
        }
        27..31 => format!("XACK s {group} {id} {other}"),
        31..33 => format!("XCLAIM s {group} {consumer} 0 {id} {other} {id}{claim}"),
        33 => format!("XAUTOCLAIM s {group} {consumer} 0 {} COUNT {count}", id / 2),
        34 => format!("XGROUP SETID s {group} {id}"),
        35 => format!("XGROUP DELCONSUMER s {group} {consumer}"),
        36 => format!("XREVRANGE s {id} {other}"),
        37 => format!("XPENDING s {group}"),
        38..40 => "XINFO GROUPS s".into(),
        40..42 => format!("XDELEX s{policy} IDS 2 {id} {other}"),
        _ => format!("XACKDEL s {group}{policy} IDS 2 {id} {other}"),
    }
}

/// XINFO STREAM FULL without the fields named in `ignored`, or those that depend on the layout or
/// the version.
fn state(server: &Server, ignored: &[&str]) -> Reply {
    const VARYING: [&str; 4] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time"];
    fn strip(reply: &Reply, ignored: &[&str]) -> Reply {
        let kept = |name: &Reply| !ignored.iter().chain(&VARYING).any(|other| name == other);
        match reply {
            Reply::Array(items) => {
                Reply::Array(items.iter().map(|it| strip(it, ignored)).collect())
            }
            Reply::Map(pairs) => {
                let pairs = pairs.iter().filter(|(name, _)| kept(name));
                Reply::Map(pairs.map(|(name, it)| (name.clone(), strip(it, ignored))).collect())
            }
            other => other.clone(),
        }
    }
    strip(&server.client().resp3().run("XINFO STREAM s FULL COUNT 0"), ignored)
}

fn work(server: &Server, seed: u64, policies: bool) -> Vec<Reply> {
    let replies = server.client().run_all(workload(seed, policies));
    assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
    replies
}

#[test]
fn the_whole_state_survives_a_crash() {
    for (seed, source) in (1..).zip(Source::ALL) {
        for policies in [false, true] {
            let mut server = source.start();
            work(&server, seed, policies);
            converse(&mut server.client(), "XADD empty MAXLEN 0 7-7 a b");
            let before = state(&server, &[]);
            source.crash(&mut server);
            assert_eq!(state(&server, &[]), before, "{source:?}");
            converse(&mut server.client(), "XLEN empty => 0\nXADD empty 7-* a b => 7-8");
        }
    }
}

#[test]
fn counters_at_their_limit_survive_a_crash() {
    for source in Source::ALL {
        let mut server = source.start();
        converse(
            &mut server.client(),
            "
            XGROUP CREATE s capped 0 MKSTREAM ENTRIESREAD 5
            XSETID s 0 ENTRIESADDED 9223372036854775807
            XGROUP CREATE s g 0 ENTRIESREAD 9223372036854775807
            XADD s 1 a 1
            XADD s 9 a 1
            XREADGROUP GROUP g c COUNT 1 STREAMS s >
            XCLAIM s g c 0 1 RETRYCOUNT 9223372036854775807
            XCLAIM s g c 0 1
            XDEL s 9
            XSETID s 5 => -ERR The ID specified in XSETID is smaller than current max_deleted_entry_id
            ",
        );
        let before = state(&server, &[]);
        source.crash(&mut server);
        assert_eq!(state(&server, &[]), before, "{source:?}");
    }
}

#[test]
fn generated_ids_are_logged() {
    let mut server = Source::Log.start();
    server.client().run_all(["XADD s * n 1"; 50]);
    let before = state(&server, &[]);
    Source::Log.crash(&mut server);
    assert_eq!(state(&server, &[]), before);
}

#[test]
#[ignore = "needs the peers"]
fn replies_are_those_of_redis() {
    for seed in 0..8 {
        let servers = [Server::start(&[]), Server::start_peer(Peer::Redis82, &[])];
        let [ours, theirs] = servers.each_ref().map(|server| work(server, seed, false));
        for (step, command) in workload(seed, false).iter().enumerate() {
            assert_eq!(ours[step], theirs[step], "seed {seed}, step {step}: {command}");
        }
        // The pending lists hold times of day.
        assert_eq!(state(&servers[0], &["pending"]), state(&servers[1], &["pending"]));
    }
}

#[test]
#[ignore = "needs the peers"]
fn redis_replays_our_log_to_the_same_state() {
    for (seed, policies) in [(1, false), (2, false), (3, true)] {
        let mut ours = Server::start(&AOF);
        work(&ours, seed, policies);
        let expected = state(&ours, &[]);
        ours.terminate();
        let redis = Server::builder().peer(Peer::Redis70).dir(ours.dir()).args(&AOF).start();
        assert_eq!(state(&redis, &[]), expected, "seed {seed}");
    }
}

#[test]
#[ignore = "needs the peers"]
fn we_replay_the_log_of_each_peer_as_it_does() {
    // Versions differ in how they estimate these.
    let ignored = ["lag", "max-deleted-entry-id"];
    for (peer, seed) in Peer::ALL.into_iter().flat_map(|peer| [(peer, 1), (peer, 2), (peer, 3)]) {
        let policies = peer == Peer::Redis82 && seed > 1;
        let ignored = &ignored[..1 + usize::from(policies)];
        let mut theirs = Server::start_peer(peer, &AOF);
        work(&theirs, seed, policies);
        theirs.terminate();
        theirs.restart();
        let expected = state(&theirs, ignored);
        theirs.terminate();
        let ours = Server::builder().dir(theirs.dir()).args(&AOF).start();
        assert_eq!(state(&ours, ignored), expected, "{peer:?}, seed {seed}");
    }
}
