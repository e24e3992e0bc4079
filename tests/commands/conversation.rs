//! Tests written as a conversation with the server.

use crate::support::{Client, Reply, Server, wait_until};

/// A reply as its `Debug` form, without the quotes around strings.
pub fn show(reply: &Reply) -> String {
    format!("{reply:?}").replace('"', "")
}

/// Runs each line of `script`. In `COMMAND => reply`, the reply must [`show`] as given; a command
/// on its own must not fail.
#[track_caller]
pub fn converse(client: &mut Client, script: &str) {
    for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match line.split_once(" => ") {
            Some((command, reply)) => assert_eq!(show(&client.run(command)), reply, "{command}"),
            None => assert!(!client.run(line).is_error(), "{line}"),
        }
    }
}

/// Where a server's data comes from after a crash.
#[derive(Clone, Copy, Debug)]
pub enum Source {
    Snapshot,
    Log,
    RewrittenLog,
    RewrittenCommands,
}

impl Source {
    pub const ALL: [Source; 4] =
        [Source::Snapshot, Source::Log, Source::RewrittenLog, Source::RewrittenCommands];

    pub fn start(self) -> Server {
        Server::start(match self {
            Source::Snapshot => &[],
            Source::Log | Source::RewrittenLog => &["--appendonly", "yes"],
            Source::RewrittenCommands => &["--appendonly", "yes", "--aof-use-rdb-preamble", "no"],
        })
    }

    /// Stores the data in this form, kills the server and starts it again.
    pub fn crash(self, server: &mut Server) {
        let mut client = server.client();
        match self {
            Source::Snapshot => client.ok("SAVE"),
            Source::Log => {}
            Source::RewrittenLog | Source::RewrittenCommands => {
                assert!(!client.run("BGREWRITEAOF").is_error());
                let busy = ["aof_rewrite_scheduled", "aof_rewrite_in_progress"];
                wait_until("the rewrite ends", || busy.iter().all(|it| client.info_int(it) == 0));
                assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
            }
        }
        server.kill();
        server.restart();
    }
}
