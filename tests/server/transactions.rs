use crate::support::{Reply, Server, wait_until};

#[test]
fn multi_key_commands_are_never_seen_half_done() {
    let server = Server::start(&["--threads", "4"]);
    let keys: Vec<_> = (0..12).map(|n| format!("k{n}")).collect();
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let (mut client, keys) = (server.client(), &keys);
            scope.spawn(move || {
                for round in 0..300 {
                    let pairs: Vec<_> =
                        keys.iter().map(|key| format!("{key} {writer}-{round}")).collect();
                    let replies = client.run_all([
                        format!("MSET {}", pairs.join(" ")),
                        format!("MGET {}", keys.join(" ")),
                    ]);
                    let values = replies[1].texts();
                    assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
                }
            });
        }
    });
}

#[test]
fn watch_makes_increments_from_four_workers_add_up() {
    let server = Server::start(&["--threads", "4"]);
    server.client().ok("SET n 0");
    std::thread::scope(|scope| {
        for mut client in [(); 4].map(|()| server.client()) {
            scope.spawn(move || {
                let mut done = 0;
                while done < 100 {
                    let seen =
                        client.run_all(["WATCH n", "GET n"])[1].text().parse::<i64>().unwrap();
                    let replies = client.run_all(["MULTI", &format!("SET n {}", seen + 1), "EXEC"]);
                    done += usize::from(replies[2] != Reply::NilArray);
                }
            });
        }
    });
    assert_eq!(server.client().run("GET n"), "400");
}

#[test]
fn expiry_flushes_and_swaps_break_a_watch() {
    let server = Server::start(&[]);
    let (mut watcher, mut other) = (server.client(), server.client());
    for (change, breaks) in
        [("FLUSHALL", true), ("SWAPDB 0 1", true), ("GET k", false), ("SET j 1", false)]
    {
        watcher.run_all(["SET k 1", "WATCH k"]);
        other.run(change);
        assert_eq!(
            watcher.run_all(["MULTI", "PING", "EXEC"])[2] == Reply::NilArray,
            breaks,
            "{change}"
        );
    }
    watcher.run_all(["SET k 1 PX 300", "WATCH k"]);
    wait_until("the key expires", || other.info_int("expired_keys") == 1);
    assert_eq!(watcher.run_all(["MULTI", "PING", "EXEC"])[2], Reply::NilArray);
}

#[test]
fn a_refused_command_aborts_the_transaction_and_a_failed_one_does_not() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert!(
        client.run_all(["MULTI", "SET a 1", "GET", "EXEC"])[3].error().starts_with("EXECABORT")
    );
    assert_eq!(client.run("EXISTS a"), 0);
    let replies = client.run_all(["MULTI", "SET a x", "INCR a", "SELECT 2", "SET b 2", "EXEC"]);
    assert_eq!(
        replies[5].items().iter().map(Reply::is_error).collect::<Vec<_>>(),
        [false, true, false, false]
    );
    assert_eq!(client.run("GET b"), "2");
}

#[test]
fn disk_work_inside_a_transaction_keeps_its_place_in_the_reply() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("redis.conf");
    std::fs::write(&file, "timeout 5\n").unwrap();
    let server = Server::builder().config_file(&file).start();
    let lines =
        ["MULTI", "ECHO a", "CONFIG SET timeout 77", "CONFIG REWRITE", "ECHO b", "EXEC", "ECHO c"];
    let replies = server.client().run_all(lines);
    assert_eq!(
        (replies[5].texts(), replies[6].text()),
        (["a", "OK", "OK", "b"].map(String::from).into(), "c".into())
    );
    assert!(std::fs::read_to_string(&file).unwrap().contains("timeout 77"));
}
