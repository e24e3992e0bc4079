//! Data through files: across restarts, to and from real Redis and Valkey, and by DUMP payloads.

mod checker;
mod damage;
mod formats;
mod payloads;
mod peers;
mod restarts;

use std::fs;
use std::path::Path;

use crate::support::{Builder, Client, Server, wait_until};

/// The ways in which data can rest in files.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Medium {
    Rdb,
    /// Every command as it was logged.
    Log,
    /// A rewritten log whose base is an RDB.
    RdbBase,
    /// A rewritten log whose base is commands.
    CommandBase,
}

impl Medium {
    const ALL: [Medium; 4] = [Medium::Rdb, Medium::Log, Medium::RdbBase, Medium::CommandBase];

    fn args(self) -> &'static [&'static str] {
        match self {
            Medium::Rdb => &["--save", ""],
            Medium::Log | Medium::RdbBase => &["--save", "", "--appendonly", "yes"],
            Medium::CommandBase => {
                &["--save", "", "--appendonly", "yes", "--aof-use-rdb-preamble", "no"]
            }
        }
    }

    /// Puts what `server` holds into this medium's files.
    fn store(self, server: &Server) {
        let mut client = server.client();
        match self {
            Medium::Rdb => client.ok("SAVE"),
            Medium::Log => {}
            Medium::RdbBase | Medium::CommandBase => rewrite(&mut client),
        }
    }

    /// Starts a server on the files in `dir`.
    fn start(self, builder: Builder, dir: &Path) -> Server {
        builder.dir(dir).args(self.args()).start()
    }
}

fn rewrite(client: &mut Client) {
    assert!(!client.run("BGREWRITEAOF").is_error());
    wait_until("the rewrite ends", || {
        client.info_int("aof_rewrite_scheduled") + client.info_int("aof_rewrite_in_progress") == 0
    });
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

/// A data directory that holds `rdb`.
fn dir_with_rdb(rdb: &[u8]) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("dump.rdb"), rdb).unwrap();
    dir
}

/// A version 10 file of hand-written records, with the checksum turned off.
fn rdb_of(records: &[u8]) -> Vec<u8> {
    [b"REDIS0010", records, b"\xff\0\0\0\0\0\0\0\0"].concat()
}
