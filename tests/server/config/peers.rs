//! Configuration and ACLs against the real servers.

use std::collections::BTreeMap;

use super::ConfigFile;
use crate::support::{Client, Peer, Reply, Server};

fn settings(server: &Server) -> BTreeMap<String, String> {
    let pairs = server.client().run("CONFIG GET *").pairs();
    pairs.into_iter().map(|(name, value)| (name.text(), value.text())).collect()
}

/// Us and Redis, side by side.
struct Pair {
    clients: [Client; 2],
    servers: [Server; 2],
}

impl Pair {
    fn start(peer: Peer) -> Pair {
        let servers = [Server::start(&[]), Server::start_peer(peer, &[])];
        Pair { clients: servers.each_ref().map(Server::client), servers }
    }

    #[track_caller]
    fn same(&mut self, args: &[&str]) {
        let [ours, theirs] = self.clients.each_mut().map(|client| client.call(args));
        assert_eq!(ours, theirs, "{args:?}");
    }

    #[track_caller]
    fn same_line(&mut self, line: &str) {
        self.same(&line.split_whitespace().collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs the peers"]
fn defaults_are_those_of_redis_and_every_peer_directive_is_known() {
    let pair = Pair::start(Peer::Redis70);
    let [ours, theirs] = pair.servers.each_ref().map(settings);
    // Compaction is on by default here.
    for (name, value) in
        theirs.iter().filter(|(name, _)| !["port", "dir", "activedefrag"].contains(&name.as_str()))
    {
        assert_eq!(ours.get(name), Some(value), "{name}");
    }
    for peer in Peer::ALL {
        let mut theirs = settings(&Server::start_peer(peer, &[]));
        theirs.retain(|name, _| name != "replicaof" && name != "slaveof");
        let text: String =
            theirs.iter().map(|(name, value)| format!("{name} {value:?}\n")).collect();
        let server = ConfigFile::new(&text).server().start();
        assert_eq!(settings(&server)["repl-backlog-size"], theirs["repl-backlog-size"]);
    }
}

#[test]
#[ignore = "needs the peers, and Debian's redis.conf"]
fn debians_file_starts_us_and_after_a_rewrite_starts_redis() {
    let file = ConfigFile::new(&std::fs::read_to_string("/etc/redis/redis.conf").unwrap());
    let args = ["--daemonize", "no", "--pidfile", "server.pid", "--logfile", "", "--threads", "0"];
    let mut server =
        file.server().args(&args).args(&["--pin-threads", "auto", "--io-backend", "auto"]).start();
    server.client().ok("CONFIG SET maxmemory 1gb hz 20 requirepass secret");
    server.client().run_all([
        "AUTH secret",
        "ACL SETUSER app on nopass %R~a* +@read",
        "CONFIG REWRITE",
    ]);
    assert!(server.terminate().success());
    assert_eq!(server.log().matches("'hz' is ignored").count(), 1);

    // Redis opens the stock file's paths as it reads them, so the rewrite must have replaced them.
    assert!(!file.text().lines().any(|line| !line.starts_with('#') && line.contains(" /var/l")));
    for peer in Peer::ALL {
        let server = file.server().peer(peer).start();
        let mut client = server.client();
        client.ok("AUTH secret");
        assert_eq!(client.config("hz"), "20");
        assert_eq!(client.run("ACL GETUSER app").field("keys"), "%R~a*");
    }
}

#[test]
#[ignore = "needs the peers"]
fn config_set_answers_as_redis_does() {
    let mut pair = Pair::start(Peer::Redis70);
    for (name, values) in [
        ("timeout", &["100", "-1", "x", "", "1 2", "99999999999"][..]),
        ("MaxMemory", &["3GB", "2g", "1tb", "-1", "0"]),
        ("proto-max-bulk-len", &["1", "2mb"]),
        ("appendfsync", &["ALWAYS", "sometimes"]),
        ("maxmemory-policy", &["allkeys-lfu", "x"]),
        ("rdbcompression", &["NO", "1"]),
        ("save", &["1000 2 3000 4", "1", "0 1", "x y", ""]),
        ("notify-keyspace-events", &["KA", "EKg$lshzxetd", "mnE", "q", ""]),
        (
            "client-output-buffer-limit",
            &["replica 1mb 1k 3", "normal 1", "x 1 1 1", "pubsub a 1 1"],
        ),
        ("shutdown-on-sigint", &["now nosave", "save nosave", "x", "default"]),
        ("latency-tracking-info-percentiles", &["1.5 100", "101", "x", ""]),
        ("lua-time-limit", &["10"]),
        ("list-max-ziplist-size", &["-1", "5"]),
        ("databases", &["1"]),
        ("dbfilename", &["x"]),
        ("nonsense", &["1"]),
    ] {
        for value in values {
            pair.same(&["CONFIG", "SET", name, value]);
            pair.same(&["CONFIG", "GET", name]);
        }
    }
}

#[test]
#[ignore = "needs the peers"]
fn acl_answers_as_redis_does() {
    let mut pair = Pair::start(Peer::Redis82);
    let hash = "a".repeat(64);
    let rules = format!(
        "on; >a >b >a; <a; <c; #{hash}; #abc; !{hash}; nopass; resetpass; ~a %R~b %w~b %W~c; %X~a; %RR~a; \
         allkeys; ~d; resetkeys; &a &b &a; allchannels; &c; resetchannels; +get; -get; +nope; +@nope; \
         +config|nope; +config|get|x; +get|; -select|1; (+get ~a); (&a); (on); (+get; clearselectors; \
         skip-sanitize-payload; +@all; -@all; nonsense; on nonsense; reset"
    );
    for rule in rules.split(';') {
        pair.same_line(&format!("ACL SETUSER u {rule}"));
        pair.same_line("ACL GETUSER u");
        pair.same_line("ACL LIST");
    }
    pair.same(&["ACL", "SETUSER", "a b"]);
    pair.same(&["ACL", "SETUSER", "u", "~a b"]);
    let lines = "ACL GETUSER none; ACL USERS; ACL WHOAMI; ACL CAT; ACL CAT nope; ACL CAT a b; ACL LOAD; ACL SAVE; \
                 ACL DELUSER default; ACL GENPASS 0; ACL GENPASS x; ACL LOG x; ACL LOG 1 2; ACL NOPE; AUTH a; \
                 AUTH a b c; AUTH u x; ACL DRYRUN none get a; ACL DRYRUN u nope; ACL DRYRUN u get; \
                 ACL DRYRUN u get a; ACL DRYRUN u auth a; ACL DRYRUN u config get a; ACL DELUSER u u";
    lines.split(';').for_each(|line| pair.same_line(line));
}

#[test]
#[ignore = "needs the peers"]
fn categories_and_key_permissions_match_for_every_shared_command() {
    let mut pair = Pair::start(Peer::Redis82);
    let members =
        |client: &mut Client, category: &str| client.call(&["ACL", "CAT", category]).texts();
    let [ours, theirs] =
        pair.clients.each_mut().map(|it| [members(it, "fast"), members(it, "slow")].concat());
    let shared: Vec<_> = ours.iter().filter(|name| theirs.contains(name)).collect();
    assert!(shared.len() > 200, "{}", shared.len());
    for category in pair.clients[1].run("ACL CAT").texts() {
        let [ours, theirs] = pair.clients.each_mut().map(|client| members(client, &category));
        let differing: Vec<_> =
            shared.iter().filter(|name| ours.contains(name) != theirs.contains(name)).collect();
        assert!(differing.is_empty(), "@{category}: {differing:?}");
    }

    let users = ["%R~* &1", "%W~* &2", "%R~1 %W~2 ~3", "%W~1 %R~2 ~3", "~1", "~2 ~3"];
    for (index, rules) in users.iter().enumerate() {
        pair.same_line(&format!("ACL SETUSER {index} +@all {rules}"));
    }
    let special = "set 1 2 get; set 1 get; bitfield 1 get u8 0; bitfield 1 get u8 0 incrby u8 0 1; sort 1 store 2; \
                   sort 2 store 1; xread streams 1 2 0 0; xreadgroup group g c streams 1 0; eval s 2 1 2; \
                   georadius 1 0 0 1 m store 2; georadiusbymember 2 a 1 m storedist 1; zunionstore 1 1 2";
    let mut calls: Vec<String> = special.split(';').map(String::from).collect();
    // Our CLUSTER has no subcommands, only an error.
    for name in shared.into_iter().filter(|name| name.as_str() != "cluster") {
        let Reply::Int(arity) =
            pair.clients[1].call(&["COMMAND", "INFO", name]).items()[0].items()[1]
        else {
            unreachable!()
        };
        let count = arity.unsigned_abs() as usize - name.split('|').count();
        // Redis checks no keys at all where a list of them is too short.
        let count =
            count + usize::from(arity < 0 && (name.ends_with("store") || name == "pfmerge"));
        let arguments: Vec<_> = (1..=count).map(|number| number.to_string()).collect();
        calls.push(format!("{} {}", name.replace('|', " "), arguments.join(" ")));
    }
    let differs = |call: &String| {
        let dry_runs = (0..users.len()).map(|user| format!("ACL DRYRUN {user} {call}"));
        let [ours, theirs] = pair.clients.each_mut().map(|it| it.run_all(dry_runs.clone()));
        (ours != theirs).then(|| format!("{call}: {ours:?}, not {theirs:?}"))
    };
    let differences: Vec<_> = calls.iter().filter_map(differs).collect();
    assert!(differences.is_empty(), "{differences:#?}");
}

#[test]
#[ignore = "needs the peers"]
fn rules_may_name_any_command_of_a_peer() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for peer in Peer::ALL {
        let mut names = Server::start_peer(peer, &[]).client().run("COMMAND LIST").texts();
        // Those in upper case belong to modules.
        names.retain(|name| *name == name.to_lowercase());
        names.retain(|name| client.run(&format!("ACL SETUSER u -{name}")).is_error());
        assert!(names.is_empty(), "{peer:?}: {names:?}");
    }
}
