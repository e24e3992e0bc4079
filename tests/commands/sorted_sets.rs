//! Sorted-set commands that do not wait.

use std::collections::HashSet;

use crate::support::{Client, Peer, Server};
use crate::transcripts;

const TRANSCRIPT: &str = include_str!("transcripts/sorted_sets.txt");

#[test]
fn replies_match_the_transcript_and_the_log_replays_to_the_same_data() {
    transcripts::check_with_restart(TRANSCRIPT);
}

#[test]
#[ignore = "needs the peers"]
fn redis_agrees_with_the_transcript() {
    transcripts::check(&Server::start_peer(Peer::Redis82, &[]), TRANSCRIPT);
}

const MEMBERS: usize = 5000;

/// Gives `m0`, `m1`, ... their numbers as scores, in a scrambled order.
fn fill(client: &mut Client) {
    client.run_all((0..MEMBERS).map(|n| format!("ZADD z {0} m{0}", n * 7919 % MEMBERS)));
}

fn names(numbers: impl Iterator<Item = usize>) -> Vec<String> {
    numbers.map(|number| format!("m{number}")).collect()
}

#[test]
fn ranks_and_ranges_of_a_large_set_hold_through_removals_and_a_restart() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let mut client = server.client();
    fill(&mut client);
    assert_eq!(client.run("ZREVRANK z m1234"), 3765);
    let page = client.run("ZRANGE z (4000 100 BYSCORE REV LIMIT 1000 500");
    assert_eq!(page.texts(), names((2500..3000).rev()));
    assert_eq!(client.run("ZREMRANGEBYSCORE z 1000 (4000"), 3000);
    assert_eq!(client.run("ZPOPMAX z 500").items().len(), 1000);
    server.restart();
    let mut client = server.client();
    assert_eq!(client.run("ZRANGE z 0 -1").texts(), names((0..1000).chain(4000..4500)));
    assert!(client.run("ZSCORE z m2000").is_nil());
}

#[test]
fn a_scan_meets_every_member_while_the_set_grows() {
    let server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client);
    let (mut seen, mut cursor) = (HashSet::new(), "0".to_owned());
    for call in 0.. {
        let reply = client.run(&format!("ZSCAN z {cursor} MATCH m* COUNT 200"));
        for (member, score) in reply.items()[1].pairs() {
            assert_eq!(member.text(), format!("m{}", score.text()));
            seen.insert(member.text());
        }
        cursor = reply.items()[0].text();
        if cursor == "0" {
            break;
        }
        client.run_all((0..100).map(|extra| format!("ZADD z -1 extra:{call}:{extra}")));
    }
    assert_eq!(seen.len(), MEMBERS);
}

#[test]
fn samples_are_distinct_members_unless_the_count_is_negative() {
    let server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client);
    for count in [1, 100, 4000, 6000, -6000i64] {
        let pairs = client.run(&format!("ZRANDMEMBER z {count} WITHSCORES")).pairs();
        assert!(pairs.iter().all(|(member, score)| member.text()[1..] == score.text()));
        let distinct = pairs.iter().map(|pair| pair.0.text()).collect::<HashSet<_>>().len();
        match usize::try_from(count) {
            Ok(count) => assert_eq!([pairs.len(), distinct], [count.min(MEMBERS); 2]),
            Err(_) => assert!(pairs.len() == 6000 && distinct > 3000),
        }
    }
    assert!(client.run("ZRANDMEMBER z -9223372036854775807").is_error());
    assert_eq!(client.run("ZCARD z"), 5000);
}

#[test]
fn writes_count_their_changes_and_announce_their_events() {
    transcripts::check_effects(&[
        ("ZADD z 1 a 2 b 3 c 4 d 5 e", "5 zadd:z"),
        ("ZADD z 1 a", "0"),
        ("ZADD z 1 a 0 b", "1 zadd:z"),
        ("ZINCRBY z 2 b", "1 zincr:z"),
        ("ZUNIONSTORE u 1 z", "1 zunionstore:u"),
        ("ZRANGESTORE u z 9 9", "1 del:u"),
        ("ZINTERSTORE u 2 z missing", "0"),
        ("ZREM z a absent", "1 zrem:z"),
        ("ZREMRANGEBYSCORE z 2 3", "2 zremrangebyscore:z"),
        ("BZMPOP 0 1 z MAX COUNT 5", "2 zpopmax:z del:z"),
    ]);
}
