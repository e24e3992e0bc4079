//! One job at a time, and what INFO and the log say of it.

use super::*;

const REWRITE_SCHEDULED: &str = "Background append only file rewriting scheduled";

#[test]
fn during_a_save_a_save_is_refused_and_a_rewrite_is_scheduled() {
    let (_server, mut client) = start(&["--appendonly", "yes"]);
    client.ok("SET a 1");
    hold_jobs(&mut client);
    client.run("BGSAVE");
    for line in ["SAVE", "BGSAVE", "BGSAVE SCHEDULE"] {
        assert_eq!(client.run(line).error(), "ERR Background save already in progress");
    }
    assert_eq!(client.run("BGREWRITEAOF"), REWRITE_SCHEDULED);
    assert_eq!(client.info("aof_rewrite_scheduled"), "1");
    assert_eq!(client.info("aof_rewrite_in_progress"), "0");
    release_jobs(&mut client);
    settle(&mut client);
    assert_eq!(client.info("aof_rewrites"), "1");
}

#[test]
fn during_a_rewrite_both_are_refused_and_a_save_can_be_scheduled() {
    let (server, mut client) = start(&["--appendonly", "yes"]);
    client.ok("SET a 1");
    hold_jobs(&mut client);
    client.run("BGREWRITEAOF");
    assert_eq!(
        client.run("BGREWRITEAOF").error(),
        "ERR Background append only file rewriting already in progress"
    );
    for line in ["SAVE", "BGSAVE"] {
        assert!(client.run(line).error().starts_with("ERR Another child process is active"));
    }
    assert_eq!(client.run("BGSAVE later").error(), "ERR syntax error");
    assert_eq!(client.run("BGSAVE SCHEDULE"), "Background saving scheduled");
    release_jobs(&mut client);
    server.wait_for_log("Background saving terminated with success");
}

#[test]
fn jobs_asked_for_in_a_transaction_start_after_it() {
    let (server, mut client) = start(&[]);
    let replies = client.run_all(["MULTI", "SET a 1", "BGSAVE", "BGREWRITEAOF", "SET b 1", "EXEC"]);
    assert_eq!(replies[5].texts()[1..3], ["Background saving scheduled", REWRITE_SCHEDULED]);
    server.wait_for_log("Background saving terminated with success");
    server.wait_for_log("Background AOF rewrite finished successfully");
    assert_eq!(open_snapshot(&server).1.run("DBSIZE"), 2);
}

#[test]
fn info_follows_a_job_from_start_to_end() {
    for (command, running, current, last, count) in [
        ("BGSAVE", "rdb_bgsave", "rdb_current_bgsave", "rdb_last_bgsave", "rdb_saves"),
        ("BGREWRITEAOF", "aof_rewrite", "aof_current_rewrite", "aof_last_rewrite", "aof_rewrites"),
    ] {
        let (_server, mut client) = start(&["--appendonly", "yes"]);
        let state = |client: &mut Client| {
            let times = [current, last].map(|name| client.info_int(&format!("{name}_time_sec")));
            let running = client.info_int(&format!("{running}_in_progress"));
            let total = client.info_int("current_save_keys_total");
            (running, times.map(|time| time >= 0), client.info_int(count), total)
        };
        client.ok("MSET a 1 b 2");
        assert_eq!(state(&mut client), (0, [false, false], 0, 0));
        hold_jobs(&mut client);
        client.run(command);
        assert_eq!(state(&mut client), (1, [true, false], 1, 2));
        release_jobs(&mut client);
        settle(&mut client);
        assert_eq!(state(&mut client), (0, [false, true], 1, 0));
        assert!(client.info_int("latest_fork_usec") > 0);
    }
}

#[test]
#[ignore = "needs Redis 7.0"]
fn info_has_every_persistence_field_of_redis() {
    let redis = Server::start_peer(crate::support::Peer::Redis70, &["--appendonly", "yes"]);
    let (_server, mut client) = start(&["--appendonly", "yes"]);
    let ours = client.run("INFO persistence").text();
    let theirs = redis.client().run("INFO persistence").text();
    let names = theirs.lines().filter_map(|line| Some(line.split_once(':')?.0));
    let missing: Vec<_> = names.filter(|name| !ours.contains(&format!("\n{name}:"))).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn info_and_the_log_report_a_load() {
    let (mut server, mut client) = start(&[]);
    client.run_all(["MSET a 1 b 2", "SET brief 1 PX 300", "SAVE"]);
    server.wait_for_log("DB saved on disk");
    wait_until("the key expires", || client.run("EXISTS brief") == 0);
    server.restart();
    let mut client = server.client();
    assert!(server.log().contains("DB loaded from disk: "));
    assert_eq!(client.info("rdb_last_load_keys_loaded"), "2");
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
    assert_eq!(client.info("loading"), "0");
}
