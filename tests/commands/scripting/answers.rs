//! Scripts and the exact answers that Redis 8.2 gives them, listed in `answers.txt`.

use super::eval;
use crate::support::{Peer, Server};

fn check_answers(server: &Server) {
    let mut client = server.client().resp3();
    let is_case = |line: &&str| !line.is_empty() && !line.starts_with('#');
    let lines: Vec<_> = include_str!("answers.txt").lines().filter(is_case).collect();
    let mut differences = Vec::new();
    for case in lines.chunks(2) {
        let (script, expected) = (case[0], case[1].trim_start());
        let digest = sha1_smol::Sha1::from(script).digest().to_string();
        let answer = format!("{:?}", eval(&mut client, script)).replace(&digest, "SHA");
        if answer != expected {
            differences.push(format!("{script}\n    {answer}"));
        }
    }
    assert!(differences.is_empty(), "other answers than listed:\n{}\n", differences.join("\n"));
}

#[test]
fn scripts_get_the_listed_answers() {
    check_answers(&Server::start(&[]));
}

#[test]
#[ignore = "needs the peers"]
fn redis_gives_the_listed_answers() {
    check_answers(&Server::start_peer(Peer::Redis82, &[]));
}
