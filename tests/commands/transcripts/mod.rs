//! Replays the files in this folder: commands with the replies that Redis 8.2 gives.
//!
//! A line reads `COMMAND => REPLY`, followed by ` || REPLY` where RESP3 differs.

use crate::support::Server;
use crate::support::contents::Contents;

/// Checks the transcript against Ringkeep, and that the log it leaves replays to the same data.
pub fn check_with_restart(transcript: &str) {
    let mut server = Server::start(&["--appendonly", "yes"]);
    check(&server, transcript);
    let contents = Contents::of(&server);
    assert!(!contents.is_empty());
    server.restart();
    contents.assert_held_by(&server, "after a restart");
}

/// Runs the transcript in database 0 over RESP2 and in database 1 over RESP3.
pub fn check(server: &Server, transcript: &str) {
    let (mut resp2, mut resp3) = (server.client(), server.client().resp3());
    resp3.ok("SELECT 1");
    let steps = transcript.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    for step in steps {
        let (command, replies) = step.split_once(" => ").expect("a command and its reply");
        let (reply2, reply3) = replies.split_once(" || ").unwrap_or((replies, replies));
        assert_eq!(format!("{:?}", resp2.run(command)), reply2, "{command}");
        assert_eq!(format!("{:?}", resp3.run(command)), reply3, "{command} in RESP3");
    }
}

/// Runs each command, and compares the changes it counted and its keyspace events with
/// `CHANGES EVENT:KEY ...`.
pub fn check_effects(steps: &[(&str, &str)]) {
    let server = Server::start(&["--notify-keyspace-events", "EA", "--save", ""]);
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("PSUBSCRIBE *");
    for (command, expected) in steps {
        let before = client.info_int("rdb_changes_since_last_save");
        client.run(command);
        let mut effects = (client.info_int("rdb_changes_since_last_save") - before).to_string();
        client.run("PUBLISH end end");
        while let [_, _, channel, key] = &listener.read().texts()[..]
            && let Some(event) = channel.strip_prefix("__keyevent@0__:")
        {
            effects += &format!(" {event}:{key}");
        }
        assert_eq!(effects, *expected, "{command}");
    }
}
