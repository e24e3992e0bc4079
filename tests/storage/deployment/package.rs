//! The Debian package, and the files that go into it.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::packaged;
use crate::support::{RINGKEEP, Server, output_of};

#[test]
fn the_settings_file_shows_the_real_defaults() {
    let (text, server) =
        (fs::read_to_string(packaged("ringkeep.conf")).unwrap(), Server::start(&[]));
    let shown = text.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    // Every test server is given these.
    let given = ["port", "threads", "pin-threads", "io-backend"];
    let shown: Vec<_> = shown.filter(|(name, _)| name.len() > 1 && !given.contains(name)).collect();
    assert!(shown.len() > 15);
    for (name, value) in shown {
        assert_eq!(server.client().config(name), value.trim_matches('"'), "{name}");
    }
}

#[test]
fn both_units_are_hardened_alike() {
    let limits = |name| {
        let unit = fs::read_to_string(packaged(name)).unwrap();
        unit[unit.find("LimitNOFILE").unwrap()..].to_owned()
    };
    assert_eq!(limits("debian/ringkeep.service"), limits("ringkeep.service"));
}

#[test]
#[ignore = "needs root, cargo-deb and redis-cli"]
fn the_package_installs_serves_and_leaves_its_data() {
    let (dir, root) = (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let package = dir.path().join("ringkeep.deb");
    let profile = Path::new(RINGKEEP).parent().unwrap().file_name().unwrap();
    let profile = if profile == "debug" { "dev".as_ref() } else { profile };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["deb", "--no-build", "--no-strip", "--fast", "--profile"]).arg(profile);
    output_of(cargo.arg("--output").arg(&package).current_dir(root));

    let mut trial = Command::new("unshare");
    trial.args(["--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    let output =
        output_of(trial.arg(root.join("tests/storage/deployment/try-package")).arg(package));
    assert!(output.ends_with("The package works.\n"), "{output}");
}
