use super::ConfigFile;
use crate::support::Server;

#[test]
fn get_matches_names_aliases_and_patterns_once_each() {
    let server = Server::start(&["--maxmemory", "1kb"]);
    let mut client = server.client();
    assert_eq!(client.run("CONFIG GET maxmemory maxmemor? nothing").texts(), ["maxmemory", "1024"]);
    assert_eq!(client.run("CONFIG GET APPENDFSYN*").texts(), ["appendfsync", "everysec"]);
    client.ok("CONFIG SET slave-priority 7 hash-max-ziplist-value 1k");
    assert_eq!(client.config("replica-priority"), "7");
    assert_eq!(client.resp3().config("hash-max-listpack-value"), "1000");
}

#[test]
fn set_applies_all_or_nothing() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for (rest, cause) in [
        ("maxmemory lots", "'maxmemory') - argument must be a memory value"),
        ("timeout 6", "duplicate parameter"),
        ("databases 2", "can't set immutable config"),
        ("dbfilename x.rdb", "can't set protected config"),
        ("dir /", "can't set protected config"),
        ("socket-mark-id 1", "not supported"),
        ("nonsense 1", "Unknown option"),
        ("hz", "syntax error"),
    ] {
        let reply = client.run(&format!("CONFIG SET timeout 500 {rest}"));
        assert!(reply.error().contains(cause), "{reply:?}");
        assert_eq!(client.config("timeout"), "0");
    }
    let replies = client.run_all(["MULTI", "CONFIG SET timeout 700", "CONFIG GET timeout", "EXEC"]);
    assert_eq!(replies[3].items()[1].field("timeout"), "700");
}

#[test]
fn set_dir_moves_the_next_snapshot() {
    let server = Server::start(&["--enable-protected-configs", "yes"]);
    let mut client = server.client();
    assert!(client.run("CONFIG SET dir elsewhere").error().contains("No such file or directory"));
    std::fs::create_dir(server.dir().join("elsewhere")).unwrap();
    client.ok("CONFIG SET dir elsewhere dbfilename other.rdb");
    client.ok("SAVE");
    assert!(server.dir().join("elsewhere/other.rdb").exists());
    client.ok("CONFIG SET appendonly yes");
    assert!(client.run("CONFIG SET dir ..").error().contains("the AOF would be left behind"));
}

#[test]
fn resetstat_zeroes_the_counters() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.run_all(["GET missing", "NOPE"]);
    let counters = ["keyspace_misses", "total_error_replies"];
    assert_eq!(counters.map(|name| client.info_int(name)), [1, 1]);
    client.ok("CONFIG RESETSTAT");
    assert_eq!(counters.map(|name| client.info_int(name)), [0, 0]);
}

#[test]
fn rewrite_keeps_settings_across_a_restart() {
    let file = ConfigFile::new("# Ours.\nmaxmemory 1gb\n\n# Idle clients.\ntimeout 100\n");
    let mut server = file.server().start();
    let mut client = server.client();
    let password = "a \"b\"\nport 1";
    assert_eq!(client.call(&["CONFIG", "SET", "timeout", "200", "masterauth", password]), "OK");
    // Sentinel does it this way.
    assert_eq!(
        client.run_all(["MULTI", "CONFIG REWRITE", "PING", "EXEC"])[3].texts(),
        ["OK", "PONG"]
    );
    assert!(file.text().starts_with("# Ours.\nmaxmemory 1gb\n\n# Idle clients.\ntimeout 200\n"));
    server.restart();
    assert_eq!(server.client().config("masterauth"), password);

    let reply = Server::start(&[]).client().run("CONFIG REWRITE");
    assert_eq!(reply.error(), "ERR The server is running without a config file");
}

#[test]
fn a_failed_rewrite_is_reported() {
    let file = ConfigFile::new("");
    let server = file.server().start();
    std::fs::remove_file(&file.path).unwrap();
    std::fs::create_dir(&file.path).unwrap();
    assert!(server.client().run("CONFIG REWRITE").error().starts_with("ERR Rewriting config file"));
}

#[test]
fn a_typo_stops_start_up() {
    let log = ConfigFile::new("\nrequirpass secret\n").server().fail().log;
    assert!(log.contains("redis.conf, line 2") && log.contains("'requirepass'"), "{log}");
    assert!(!log.contains("secret"));
}

#[test]
fn renamed_commands_answer_only_to_their_new_names_and_replay() {
    let file =
        ConfigFile::new("appendonly yes\nrename-command SET put\nrename-command flushall \"\"\n");
    let mut server = file.server().start();
    let mut client = server.client();
    for line in ["SET key 1", "FLUSHALL"] {
        assert!(client.run(line).error().starts_with("ERR unknown command"));
    }
    client.ok("PUT key 2");
    server.restart();
    assert_eq!(server.client().run("GET key"), "2");

    for (line, cause) in [("nope x", "no command"), ("set get", "already exists")] {
        let log = ConfigFile::new(&format!("rename-command {line}")).server().fail().log;
        assert!(log.contains("line 1") && log.contains(cause), "{log}");
    }
}
