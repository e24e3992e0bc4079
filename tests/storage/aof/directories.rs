//! Files and directories that are deleted, replaced or moved under a running server.

use super::*;

fn await_new_base(server: &Server) {
    server.wait_for_log("THE AOF IS LOST");
    let mut client = server.client();
    wait_until("the log is whole again", || client.info("aof_last_write_status") == "ok");
    wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
}

#[test]
fn a_log_that_is_deleted_or_replaced_is_written_again() {
    let replace = |server: &Server, suffix: &str| {
        let copy = server.dir().join("copy");
        fs::copy(aof_file(server, suffix), &copy).unwrap();
        fs::rename(copy, aof_file(server, suffix)).unwrap();
    };
    let accidents: [&dyn Fn(&Server); 9] = [
        &|server| fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap(),
        &|server| fs::rename(server.dir().join("appendonlydir"), server.dir().join("old")).unwrap(),
        &|server| fs::remove_dir_all(server.dir()).unwrap(),
        &|server| fs::remove_file(first_log(server)).unwrap(),
        &|server| fs::remove_file(aof_file(server, "manifest")).unwrap(),
        &|server| fs::write(aof_file(server, "manifest"), "junk").unwrap(),
        &|server| fs::write(aof_file(server, "1.base.rdb"), "").unwrap(),
        &|server| fs::write(first_log(server), "").unwrap(),
        &|server| replace(server, "1.incr.aof"),
    ];
    for (accident, policy) in accidents.into_iter().zip(POLICIES.into_iter().cycle()) {
        let mut server = Server::start(policy);
        let mut client = server.client();
        client.ok("SET a 1");
        accident(&server);
        client.ok("SET b 2");
        await_new_base(&server);
        client.ok("SET c 3");
        // This has the log thread look at the files at once.
        client.ok("DEBUG LOADAOF");
        rewrite(&mut client);
        assert_eq!(server.log().matches("THE AOF IS LOST").count(), 1);
        server.restart();
        assert_eq!(keys(&server), "a b c");
    }
}

#[test]
fn an_older_copy_that_is_written_over_the_files_is_noticed_while_writes_flow() {
    for (policy, rewrites, keeps_writing) in
        [(ALWAYS, false, false), (ALWAYS, false, true), (EVERYSEC, true, true)]
    {
        let mut server = Server::start(policy);
        let (mut client, dir) = (server.client(), server.dir().join("appendonlydir"));
        client.ok("SET a 1");
        let old: Vec<_> = names_in(&dir)
            .into_iter()
            .map(|name| (fs::read(dir.join(&name)).unwrap(), name))
            .collect();
        (0..20).for_each(|number| client.ok(&format!("SET key{number} {}", "v".repeat(2000))));
        if rewrites {
            rewrite(&mut client);
        }
        client.ok("DEBUG LOADAOF");
        // Only the log where there was no rewrite, so that nothing else gives it away.
        for (bytes, name) in old.iter().filter(|(_, name)| rewrites || name.contains("incr")) {
            fs::write(dir.join(name), bytes).unwrap();
        }
        wait_until("it is noticed", || {
            if keeps_writing {
                client.ok("SET a 2");
            }
            server.log().contains("THE AOF IS LOST")
        });
        await_new_base(&server);
        server.restart();
        assert_eq!(server.client().run("DBSIZE"), 21);
    }
}

#[test]
fn a_save_whose_temporary_file_is_emptied_fails() {
    let server = Server::start(&["--save", "", "--rdbcompression", "no"]);
    let mut client = server.client();
    client.run_all([
        "DEBUG POPULATE 100 key 50000",
        "CONFIG SET rdb-key-save-delay 20000",
        "BGSAVE",
    ]);
    let temp = server.dir().join(format!("temp-{}.rdb", server.pid()));
    wait_until("it has begun", || temp.metadata().is_ok_and(|file| file.len() >= 512 << 10));
    fs::write(&temp, "").unwrap();
    client.ok("CONFIG SET rdb-key-save-delay 0");
    server.wait_for_log("was changed while it was written");
    assert!(!server.dir().join("dump.rdb").exists());
}

#[test]
fn the_loss_shows_and_writes_wait_until_the_new_base_is_whole() {
    let server = Server::start(&[EVERYSEC, &["--rdb-key-save-delay", "100000000"]].concat());
    let (mut writer, mut other) = (server.client(), server.client());
    writer.ok("SET a 1");
    fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    wait_until("the loss shows", || other.info("aof_last_write_status") == "err");
    writer.send("SET b 2");
    assert!(writer.read_within(std::time::Duration::from_millis(200)).is_none());
    assert_eq!(other.run("GET a"), "1");
    other.ok("CONFIG SET rdb-key-save-delay 0");
    assert_eq!(writer.read(), "OK");
}

#[test]
fn a_shutdown_straight_after_the_loss_writes_the_base_first() {
    let mut server = Server::start(EVERYSEC);
    server.client().ok("SET a 1");
    fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    assert!(server.terminate().success());
    server.restart();
    assert_eq!(keys(&server), "a");
}

#[test]
fn files_that_someone_put_in_its_place_are_left_alone() {
    let other = killed_after_three_writes(EVERYSEC);
    let theirs = fs::read(first_log(&other)).unwrap();
    let mut server = Server::start(EVERYSEC);
    server.client().ok("SET own 1");
    let dirs = [&other, &server].map(|it| it.dir().join("appendonlydir"));
    let exchange = rustix::fs::RenameFlags::EXCHANGE;
    rustix::fs::renameat_with(rustix::fs::CWD, &dirs[0], rustix::fs::CWD, &dirs[1], exchange)
        .unwrap();
    await_new_base(&server);
    server.restart();
    assert_eq!(keys(&server), "own");
    assert_eq!(fs::read(first_log(&server)).unwrap(), theirs);
}

#[test]
fn a_directory_that_is_moved_is_followed() {
    let mut server = Server::start(&["--appendonly", "yes"]);
    let (mut client, moved) = (server.client(), server.dir().with_file_name("moved"));
    client.ok("SET a 1");
    fs::rename(server.dir(), &moved).unwrap();
    fs::create_dir(server.dir()).unwrap();
    client.ok("SAVE");
    wait_until("`dir` follows", || Path::new(&client.config("dir")) == moved);
    client.ok("SET b 2");
    rewrite(&mut client);
    client.ok("SET c 3");
    assert!(server.terminate().success());
    assert!(!server.log().contains("LOST") && names_in(server.dir()).is_empty());
    for appendonly in ["yes", "no"] {
        let again = Server::builder().dir(&moved).args(&["--appendonly", appendonly]).start();
        assert_eq!(keys(&again), "a b c");
    }
}

#[test]
fn servers_that_save_nothing_share_a_snapshot_but_do_not_save_over_its_owner() {
    let mut owner = Server::start(&[]);
    owner.client().run_all(["SET a 1", "SAVE"]);
    let readers =
        [(); 2].map(|()| Server::builder().dir(owner.dir()).args(&["--save", ""]).start());
    readers.iter().for_each(|reader| assert_eq!(keys(reader), "a"));
    assert!(readers[0].client().run("SAVE").is_error());
    readers[0].wait_for_log("in use by another server");
    owner.kill();
    readers.iter().for_each(|reader| reader.client().ok("SAVE"));
}
