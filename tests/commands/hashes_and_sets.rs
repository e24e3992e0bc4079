//! What the differential test cannot show: time passing, log contents, limits and chance.

use std::collections::HashSet;

use crate::support::{Reply, Server, wait_until};

const WITH_AOF: &[&str] = &["--appendonly", "yes", "--save", ""];
const LATER_MS: &str = "4102444800000";

fn numbered(command: &str, count: usize, words: impl Fn(usize) -> String) -> String {
    (0..count).fold(command.into(), |line, number| line + " " + &words(number))
}

/// The words of the commands in the AOF's increments, without their framing.
fn logged(server: &Server) -> String {
    let files = std::fs::read_dir(server.dir().join("appendonlydir")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    let increments = paths.filter(|path| path.to_string_lossy().ends_with(".incr.aof"));
    let log: Vec<u8> = increments.flat_map(|path| std::fs::read(path).unwrap()).collect();
    let log = String::from_utf8_lossy(&log);
    log.lines()
        .filter(|line| !line.starts_with(['*', '$', '#', '\0']))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn fields_expire_untouched_and_take_an_emptied_key_along() {
    let server = Server::start(WITH_AOF);
    let mut client = server.client();
    client.run("HSET partly kept 1 lost 2");
    client.run("HPEXPIRE partly 20 FIELDS 1 lost");
    let set = numbered("HSETEX wholly PX 40 FIELDS 300", 300, |number| format!("{number} x"));
    assert_eq!(client.run(&set), 1);
    wait_until("the emptied hash is gone", || client.run("DBSIZE") == 1);
    wait_until("the expiry is logged", || logged(&server).contains("HDEL partly lost"));
    assert_eq!(client.run("HGETALL partly").texts(), ["kept", "1"]);
}

#[test]
fn replay_does_not_expire_a_field_that_was_later_made_permanent() {
    let mut server = Server::start(WITH_AOF);
    let mut client = server.client();
    client.run_all(["MULTI", "HSETEX h PX 30 FIELDS 2 saved 1 lost 1", "HINCRBY h saved 1"]);
    client.run_all(["HPERSIST h FIELDS 1 saved", "EXEC"]);
    wait_until("the other field expires", || client.run("HLEN h") == 1);
    server.restart();
    assert_eq!(server.client().run("HGETALL h").texts(), ["saved", "2"]);
}

#[test]
fn commands_are_logged_by_their_effects() {
    let server = Server::start(WITH_AOF);
    let mut client = server.client();
    client.run_all(["SADD s a b c", "HSET h f 1 g 1", "HEXPIREAT h 4102444800 FIELDS 2 f none"]);
    let popped = client.run("SPOP s").text();
    client.run_all(["SPOP s 5", "HINCRBYFLOAT h f 0.5", "HGETDEL h FIELDS 2 g none"]);
    let expiry = format!("HPEXPIREAT h {LATER_MS} FIELDS 1 f");
    let effects =
        format!("{expiry} SREM s {popped} DEL s MULTI HSET h f 1.5 {expiry} EXEC HDEL h g");
    assert!(logged(&server).ends_with(&effects), "{}", logged(&server));
}

#[test]
fn samples_too_large_to_build_are_refused() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run("SADD small a");
    client.call(&["HSET", "large", "f", &"v".repeat(1 << 20)]);
    for line in [
        "SRANDMEMBER small -9223372036854775807",
        "SRANDMEMBER small -100000000",
        "HRANDFIELD large -1000 WITHVALUES",
    ] {
        assert_eq!(client.run(line).error(), "ERR value is out of range", "{line}");
    }
    assert_eq!(client.run("HRANDFIELD large -1000").items().len(), 1000);
    assert_eq!(client.run("SRANDMEMBER small 9223372036854775807").texts(), ["a"]);
}

#[test]
fn every_way_of_sampling_reaches_every_member() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run(&numbered("SADD s", 150, |number| format!("member{number}")));
    for count in [40, 100, -40, -200] {
        let samples = client.run_all(vec![format!("SRANDMEMBER s {count}"); 150]);
        let seen: HashSet<_> = samples.iter().flat_map(Reply::texts).collect();
        assert_eq!(seen.len(), 150, "count {count}");
    }
}

#[test]
fn sort_breaks_ties_by_element_and_puts_missing_weights_first() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run_all(["RPUSH l d c b a", "MSET w_a pear w_b apple w_c pear"]);
    assert_eq!(client.run("SORT l BY w_* ALPHA").texts(), ["d", "b", "a", "c"]);
    assert_eq!(client.run("SORT l BY w_* ALPHA DESC LIMIT 1 2").texts(), ["a", "b"]);
    client.call(&["MSET", "w_a", " 2", "w_b", "1\0rest", "w_c", ""]);
    assert_eq!(client.run("SORT l BY w_*").texts(), ["c", "d", "b", "a"]);
}
