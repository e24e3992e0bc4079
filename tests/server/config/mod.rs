//! Configuration and access control, through the real binary.

mod acl;
mod acl_files;
mod commands;
mod peers;

use std::path::PathBuf;

use crate::support::{Builder, Server};

/// A config file in a directory of its own.
struct ConfigFile {
    dir: tempfile::TempDir,
    path: PathBuf,
}

impl ConfigFile {
    fn new(text: &str) -> ConfigFile {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("redis.conf");
        std::fs::write(&path, text).unwrap();
        ConfigFile { dir, path }
    }

    fn server(&self) -> Builder {
        Server::builder().config_file(&self.path).dir(&self.dir)
    }

    fn text(&self) -> String {
        std::fs::read_to_string(&self.path).unwrap()
    }
}
