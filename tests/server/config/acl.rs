use crate::support::{Client, Server};

/// A client logged in as a new user with these rules.
fn user(server: &Server, name: &str, rules: &str) -> Client {
    server.client().ok(&format!("ACL SETUSER {name} on >secret {rules}"));
    let mut client = server.client();
    client.ok(&format!("AUTH {name} secret"));
    client
}

#[track_caller]
fn assert_access(client: &mut Client, allowed: &[&str], denied: &[&str]) {
    for line in allowed {
        let reply = client.run(line);
        assert!(!reply.is_error(), "{line}: {reply:?}");
    }
    for line in denied {
        let reply = client.run(line);
        assert!(reply.is_error() && reply.error().starts_with("NOPERM"), "{line}: {reply:?}");
    }
}

#[test]
fn requirepass_guards_new_connections() {
    let server = Server::start(&["--requirepass", "secret"]);
    let mut client = server.client();
    assert_eq!(client.run("GET key").error(), "NOAUTH Authentication required.");
    assert!(client.run("AUTH wrong").error().starts_with("WRONGPASS"));
    assert!(client.run("AUTH nobody secret").error().starts_with("WRONGPASS"));
    assert!(client.run("PING").is_error());
    client.ok("AUTH secret");
    client.ok("CONFIG SET requirepass other");
    assert!(server.client().run("AUTH secret").is_error());
    assert_eq!(server.client().run("HELLO 3 AUTH default other").field("proto"), 3);

    assert_eq!(client.call(&["CONFIG", "SET", "requirepass", ""]), "OK");
    assert_eq!(server.client().run("PING"), "PONG");
    client.ok("ACL SETUSER default off");
    assert!(server.client().run("PING").error().starts_with("NOAUTH"));
}

#[test]
fn the_last_rule_that_covers_a_command_decides() {
    let server = Server::start(&[]);
    let mut client =
        user(&server, "u", "~* -strlen +@string -@write +incr +config -config|set +select|1");
    assert_access(
        &mut client,
        &["GET a", "STRLEN a", "INCR a", "CONFIG GET port", "SELECT 1"],
        &["SET a 1", "DEL a", "CONFIG SET hz 1", "SELECT 2", "ACL LIST"],
    );
    server.client().ok("ACL SETUSER u +@all -get");
    assert_access(&mut client, &["SET a 1"], &["GET a"]);
}

#[test]
fn keys_are_checked_for_reading_and_writing() {
    let server = Server::start(&[]);
    let mut client = user(&server, "u", "+@all ~both:* %R~read:* %W~write:*");
    assert_access(
        &mut client,
        &[
            "GET read:a",
            "SET write:a 1",
            "INCR both:a",
            "COPY read:a write:b",
            "EXISTS write:a",
            "SORT read:l",
        ],
        &[
            "GET write:a",
            "SET read:a 1",
            "SET write:a 2 GET",
            "INCR write:a",
            "COPY write:a both:b",
            "MSET both:a 1 other 2",
            "EXISTS other",
            "SORT read:l STORE read:m",
        ],
    );
    for line in ["SORT both:l BY other:*", "SORT both:l GET other:*"] {
        assert!(client.run(line).error().contains("denied due to insufficient ACL permissions"));
    }
}

#[test]
fn one_selector_must_allow_the_whole_command() {
    let server = Server::start(&[]);
    let mut client = user(&server, "u", "+mget ~a (+mget +set ~b)");
    assert_access(&mut client, &["MGET a", "MGET b", "SET b 1"], &["MGET a b", "SET a 1"]);
    server.client().ok("ACL SETUSER u clearselectors");
    assert_access(&mut client, &["MGET a"], &["MGET b"]);
}

#[test]
fn losing_a_channel_disconnects_its_subscribers() {
    let server = Server::start(&[]);
    let mut client = user(&server, "u", "+@all &news.* &other");
    assert_access(
        &mut client,
        &["PUBLISH news.a secret", "PSUBSCRIBE news.*"],
        &["SUBSCRIBE other secret", "PSUBSCRIBE news.a*", "SSUBSCRIBE secret"],
    );
    let mut keeper = user(&server, "u", "");
    keeper.run("SUBSCRIBE other");
    server.client().ok("ACL SETUSER u resetchannels &other");
    assert!(client.is_closed());
    assert_eq!(server.client().run("PUBLISH other hello"), 1);
}

#[test]
fn rules_hold_inside_transactions_and_scripts() {
    let server = Server::start(&[]);
    let mut client = user(&server, "u", "+@all ~a");
    client.run_all(["MULTI", "SET a 1"]);
    server.client().ok("ACL SETUSER u -set");
    assert!(client.run("EXEC").items()[0].error().starts_with("NOPERM ACLs rules changed"));
    assert!(client.call(&["EVAL", "return redis.call('incr', 'b')", "0"]).is_error());

    let mut admin = server.client();
    assert_eq!(admin.run("DBSIZE"), 0);
    let log = admin.run("ACL LOG");
    let entry = |index: usize| {
        ["context", "reason", "object"].map(|name| log.items()[index].field(name).text())
    };
    assert_eq!([entry(0), entry(1)], [["lua", "key", "b"], ["multi", "command", "set"]]);
}

#[test]
fn the_log_groups_repeats_and_is_bounded() {
    let server = Server::start(&["--acllog-max-len", "2"]);
    user(&server, "u", "+get").run_all(["GET a", "GET b", "AUTH u wrong", "GET b"]);
    let mut admin = server.client();
    let log = admin.run("ACL LOG");
    let entry = |index: usize| {
        ["reason", "username", "count"].map(|name| log.items()[index].field(name).text())
    };
    assert_eq!(
        (log.items().len(), entry(0), entry(1)),
        (2, ["key", "u", "2"].map(String::from), ["auth", "u", "1"].map(String::from))
    );
    admin.ok("ACL LOG RESET");
    assert!(admin.run("ACL LOG").items().is_empty());
}

#[test]
fn a_deleted_user_is_disconnected() {
    let server = Server::start(&[]);
    let (mut idle, mut deleter) = (user(&server, "u", "+@all ~* &*"), user(&server, "u", ""));
    assert_eq!(deleter.run("ACL WHOAMI"), "u");
    assert_eq!(deleter.run("ACL DELUSER u nobody"), 1);
    assert!(idle.is_closed() && deleter.is_closed());
    assert!(server.client().run("AUTH u secret").is_error());
}

#[test]
fn genpass_gives_fresh_hex_of_the_asked_size() {
    let server = Server::start(&[]);
    let replies = server.client().run_all(["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 5"]);
    assert_ne!(replies[0], replies[1]);
    assert_eq!((replies[0].bytes().len(), replies[2].bytes().len()), (64, 2));
    assert!(replies[0].bytes().iter().all(u8::is_ascii_hexdigit));
}
