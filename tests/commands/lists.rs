//! List commands that do not wait.

use std::collections::VecDeque;

use crate::support::{Peer, Server};
use crate::transcripts;

const TRANSCRIPT: &str = include_str!("transcripts/lists.txt");

#[test]
fn replies_match_the_transcript_and_the_log_replays_to_the_same_data() {
    transcripts::check_with_restart(TRANSCRIPT);
}

#[test]
#[ignore = "needs the peers"]
fn redis_agrees_with_the_transcript() {
    transcripts::check(&Server::start_peer(Peer::Redis82, &[]), TRANSCRIPT);
}

#[test]
fn a_long_list_of_mixed_sizes_follows_a_deque_through_a_restart() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let mut random = fastrand::Rng::with_seed(7);
    let (mut model, mut commands) = (VecDeque::from(["first".to_owned()]), Vec::new());
    commands.push("RPUSH l first".to_owned());
    for step in 0..6000 {
        let item = format!("{step}.").repeat([1, 8, 2000][random.usize(..201) / 100]);
        let index = random.usize(..model.len());
        match random.u8(..10) {
            0..3 => {
                commands.push(format!("LPUSH l {item}"));
                model.push_front(item);
            }
            3..6 => {
                commands.push(format!("RPUSH l {item}"));
                model.push_back(item);
            }
            6 => {
                commands.push(format!("LSET l {index} {item}"));
                model[index] = item;
            }
            7 => {
                commands.push(format!("LINSERT l BEFORE {} {item}", model[index]));
                model.insert(index, item);
            }
            8 if index > 0 => commands.push(format!("LREM l -1 {}", model.remove(index).unwrap())),
            _ => {
                commands.push("LMOVE l l LEFT RIGHT".to_owned());
                model.rotate_left(1);
            }
        }
    }
    assert!(!server.client().run_all(commands).iter().any(|reply| reply.is_error()));
    assert!(model == server.client().run("LRANGE l 0 -1").texts());
    server.client().ok("LTRIM l 500 -501");
    let popped = server.client().run("RPOP l 700").texts();
    assert!(popped.iter().eq(model.iter().rev().skip(500).take(700)));
    server.restart();
    let rest = server.client().run("LRANGE l 0 -1").texts();
    assert!(rest.iter().eq(model.range(500..model.len() - 1200)));
}

#[test]
fn the_most_negative_rank_counts_from_the_tail_and_finds_nothing() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run("RPUSH l a a");
    assert!(client.run(&format!("LPOS l a RANK {}", -i64::MAX)).is_nil());
}

#[test]
fn writes_count_their_changes_and_announce_their_events() {
    transcripts::check_effects(&[
        ("RPUSH l a b a c d e f", "7 rpush:l"),
        ("LPUSHX missing a", "0"),
        ("LINSERT l AFTER absent x", "0"),
        ("LSET l 1 B", "1 lset:l"),
        ("LREM l 0 a", "2 lrem:l"),
        ("LTRIM l 0 -1", "0 ltrim:l"),
        ("LTRIM l 1 -1", "1 ltrim:l"),
        ("LPOP l 0", "0"),
        ("BLMPOP 0 1 l RIGHT COUNT 3", "3 rpop:l"),
        ("LMOVE l l LEFT RIGHT", "1 rpush:l lpop:l"),
        ("BRPOPLPUSH l m 0", "1 lpush:m rpop:l del:l"),
    ]);
}
