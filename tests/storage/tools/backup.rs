//! Copies of a running server.

use super::*;

fn backup(server: &Server, rest: &str) -> Command {
    command(server.dir(), &format!("backup copies --port {} {rest}", server.port()))
}

fn run(server: &Server, rest: &str) -> Outcome {
    run_with_input(&mut backup(server, rest), "")
}

fn copies(server: &Server) -> Vec<String> {
    let paths = files_in(&server.dir().join("copies")).into_keys();
    paths.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned()).collect()
}

#[test]
fn a_backup_waits_out_a_running_save_and_has_the_latest_write() {
    let (server, mut client) = start_logging(&["--rdb-key-save-delay", "300000"]);
    client.run_all(["SET a 1", "BGSAVE", "SET b 1"]);
    let report = run(&server, "--json").json(0);
    assert_eq!(keys(&serve(&server.dir().join(report["file"].as_str().unwrap()))), ["a", "b"]);
    assert_eq!(copies(&server).len(), 1);
}

#[test]
fn older_backups_are_thinned_out_and_other_files_left_alone() {
    let (server, _) = start_logging(&[]);
    fs::create_dir(server.dir().join("copies")).unwrap();
    let name = |time: &str| format!("ringkeep-200101{time}00Z.rdb");
    let old = ["01T0900", "02T0900", "02T1000", "03T0800", "03T0900", "03T1000", "03T1030"];
    for name in old.map(name).iter().chain([&"notes.txt".to_owned()]) {
        fs::write(server.dir().join("copies").join(name), "").unwrap();
    }
    let report = run(&server, "--keep-hourly 3 --keep-daily 3 --json").json(0);
    assert_eq!(report["removed"].as_array().unwrap().len(), 4);
    assert_eq!(
        copies(&server)[..4],
        ["notes.txt".into(), name("02T1000"), name("03T0900"), name("03T1030")]
    );
}

#[test]
fn a_failed_backup_adds_and_removes_nothing() {
    let (mut server, _) = start_logging(&[]);
    let old = "ringkeep-20010101T000000Z.rdb";
    fs::create_dir(server.dir().join("copies")).unwrap();
    fs::write(server.dir().join("copies").join(old), "").unwrap();
    let keep_none = "--keep-hourly 0 --keep-daily 0";
    run(&server, &format!("{keep_none} --snapshot copies/{old}")).assert_says(3, "did not replace");
    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    run(&server, keep_none).assert_says(3, "the server's save failed");
    server.kill();
    run(&server, keep_none).assert_says(3, "cannot connect");
    assert_eq!(copies(&server), [old]);
}

#[test]
fn a_copy_that_does_not_verify_is_not_kept() {
    let (server, mut client) = start_logging(&["--rdb-key-save-delay", "100000000"]);
    client.ok("SET a 1");
    let mut command = backup(&server, "--snapshot other.rdb");
    std::thread::scope(|scope| {
        let outcome = scope.spawn(|| run_with_input(&mut command, ""));
        wait_until("the save begins", || client.info("rdb_bgsave_in_progress") == "1");
        run(&server, "--json").assert_says(3, "another backup");
        fs::write(server.dir().join("other.rdb"), "REDIS0010 cut short").unwrap();
        client.ok("CONFIG SET rdb-key-save-delay 0");
        outcome.join().unwrap().assert_says(1, "the copy is damaged");
    });
    assert!(copies(&server).is_empty());
}

#[test]
fn the_password_comes_from_the_environment_and_a_unix_socket_works() {
    let (server, _) = start_logging(&["--requirepass", "secret", "--unixsocket", "server.sock"]);
    run(&server, "--json").assert_says(3, "NOAUTH");
    let mut command = command(server.dir(), "backup copies --socket server.sock --user default");
    run_with_input(command.env("REDISCLI_AUTH", "wrong"), "").assert_says(3, "WRONGPASS");
    run_with_input(command.env("REDISCLI_AUTH", "secret"), "").assert_says(0, "verified");
}
