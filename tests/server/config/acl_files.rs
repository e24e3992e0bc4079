use std::fs;

use super::ConfigFile;

#[test]
fn users_in_the_config_file_survive_a_rewrite() {
    let file =
        ConfigFile::new("user app on >secret ~app:* +@all -cluster -module|load (+get ~x)\n");
    let mut server = file.server().start();
    let mut client = server.client();
    client.ok("ACL SETUSER o'dd\" on nopass ~\"k' &c\\x41 +select|' (~a' +get)");
    client.ok("CONFIG SET requirepass first");
    client.ok("ACL SETUSER default <first >second");
    let users = client.run("ACL LIST");
    client.ok("CONFIG REWRITE");
    assert!(!file.text().contains("secret"));
    server.restart();
    let mut client = server.client();
    assert!(client.run("AUTH first").is_error());
    client.ok("AUTH second");
    assert_eq!(client.run("ACL LIST"), users);
}

#[test]
fn bad_users_stop_start_up() {
    for (text, cause) in [
        ("user a on >secret +nope", "line 1"),
        ("user a on (+get", "Unmatched parenthesis"),
        ("user a on <secret", "does not exist"),
        ("user a\nuser a", "Duplicate user"),
        ("user a\naclfile users.acl", "not both"),
        ("aclfile users.acl", "users.acl"),
    ] {
        let log = ConfigFile::new(text).server().fail().log;
        assert!(log.contains(cause) && !log.contains("secret"), "{log}");
    }
}

#[test]
fn the_acl_file_loads_whole_or_not_at_all() {
    let file = ConfigFile::new("aclfile users.acl\n");
    let users = file.dir.path().join("users.acl");
    fs::write(&users, "\u{feff}user app on >secret +get ~*\r\n\r\n").unwrap();
    let mut server = file.server().start();
    let (mut admin, mut app) = (server.client(), server.client());
    app.ok("AUTH app secret");

    fs::write(&users, "user new on nopass\nuser bad +nope\n").unwrap();
    assert!(admin.run("ACL LOAD").error().contains("users.acl:2: "));
    assert_eq!(admin.run("ACL USERS").texts(), ["app", "default"]);
    assert!(app.run("GET key").is_nil());

    fs::write(&users, "user new on nopass\n").unwrap();
    admin.ok("ACL LOAD");
    assert!(app.is_closed());
    admin.ok("ACL SETUSER saved on >secret %R~\"a* (+get ~b)");
    admin.ok("ACL SAVE");
    let saved = admin.run("ACL LIST");
    server.restart();
    assert_eq!(server.client().run("ACL LIST"), saved);
}

#[test]
fn requirepass_holds_beside_an_acl_file_that_omits_the_default_user() {
    let file = ConfigFile::new("aclfile users.acl\nrequirepass secret\n");
    fs::write(file.dir.path().join("users.acl"), "user app on nopass\n").unwrap();
    let server = file.server().start();
    let mut client = server.client();
    assert!(client.run("PING").error().starts_with("NOAUTH"));
    client.ok("AUTH secret");
}

#[test]
fn replay_is_not_subject_to_rules() {
    let file = ConfigFile::new(
        "appendonly yes\nuser default on nopass +get +dbsize ~*\nuser w on nopass +@all ~*\n",
    );
    let mut server = file.server().start();
    server.client().run_all(["AUTH w any", "MULTI", "SET key value", "EXEC"]);
    server.restart();
    assert_eq!(server.client().run("GET key"), "value");
}

#[test]
fn a_rewrite_does_not_repeat_included_users() {
    let included = ConfigFile::new("user app on nopass +get\n");
    let file = ConfigFile::new(&format!("include {}\n", included.path.display()));
    let mut server = file.server().start();
    server.client().ok("CONFIG REWRITE");
    server.restart();
    server.client().ok("ACL SETUSER app off");
    assert!(server.client().run("CONFIG REWRITE").error().contains("defined in an included file"));
}
