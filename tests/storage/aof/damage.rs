//! Torn tails are cut and kept; anything else stops start-up.

use super::*;

const STRICT: &[&str] = &["--appendonly", "yes", "--aof-load-truncated", "no"];

fn cut_tails(server: &Server) -> Vec<Vec<u8>> {
    let names = aof_names(server).into_iter().filter(|name| name.contains(".cut-"));
    names.map(|name| fs::read(aof_file(server, &name)).unwrap()).collect()
}

#[test]
fn a_log_that_ends_in_zeros_loads_and_goes_on() {
    for policy in [ALWAYS, EVERYSEC] {
        let mut server = killed_after_three_writes(policy);
        edit(&first_log(&server), |bytes| bytes.extend([0; 5000]));
        server.restart_with(STRICT);
        server.client().ok("SET d fourth");
        server.restart();
        assert_eq!(keys(&server), "a b c d");
        assert!(cut_tails(&server).is_empty());
    }
}

#[test]
fn one_changed_byte_names_the_file_the_offset_and_the_repair() {
    for (policy, value) in
        [(ALWAYS, "second"), (ALWAYS, "third"), (EVERYSEC, "second"), (NO_FSYNC, "third")]
    {
        let mut server = killed_after_three_writes(policy);
        let at = find(&fs::read(first_log(&server)).unwrap(), value);
        let damaged = edit(&first_log(&server), |bytes| bytes[at] ^= 1);
        let offset = format!("offset {}", find(&damaged[..at], "#RK"));
        let log = server.fail_restart_with(policy).log;
        assert_mentions(&log, &["appendonly.aof.1.incr.aof", &offset, "ringkeep check-aof --fix"]);
        assert_eq!(fs::read(first_log(&server)).unwrap(), damaged);
    }
}

#[test]
fn zeros_in_synced_data_are_damage_although_they_look_like_a_tear() {
    let mut server = Server::start(EVERYSEC);
    server.client().ok("SET a 0123456789");
    server.terminate();
    edit(&first_log(&server), |bytes| {
        let at = find(bytes, "0123456789");
        bytes[at..at + 10].fill(0);
    });
    assert_mentions(&server.fail_restart_with(EVERYSEC).log, &["does not match its checksum"]);
}

#[test]
fn a_torn_tail_is_saved_aside_or_refused() {
    let mut server = killed_after_three_writes(EVERYSEC);
    let torn = edit(&first_log(&server), |bytes| bytes.truncate(bytes.len() - 3));
    assert_mentions(
        &server.fail_restart_with(STRICT).log,
        &["Unexpected end of file", "aof-load-truncated"],
    );
    assert_eq!(fs::read(first_log(&server)).unwrap(), torn);

    server.restart_with(EVERYSEC);
    assert_eq!(keys(&server), "a b");
    let (kept, cut) = torn.split_at(find(&torn, "#RK"));
    assert_mentions(&server.log(), &["short read", &format!(".cut-{}", kept.len())]);
    assert_eq!(fs::read(first_log(&server)).unwrap(), kept);
    assert_eq!(cut_tails(&server), [cut]);

    // A second tear at the same offset does not overwrite the first.
    server.kill();
    edit(&first_log(&server), |bytes| bytes.extend(b"*3\r\n$3\r\nSE"));
    server.restart();
    assert_eq!(cut_tails(&server), [cut, b"*3\r\n$3\r\nSE"]);
}

#[test]
fn a_log_cut_inside_exec_drops_the_transaction_and_keeps_later_writes() {
    for is_annotated in [true, false] {
        let mut server = Server::start(ALWAYS);
        let transaction = ["MULTI", "SET b 2", "SET c 3", "EXEC"];
        let mut client = server.client();
        client.ok("SET a 1");
        client.run_all(transaction);
        server.kill();
        edit(&first_log(&server), |bytes| {
            if !is_annotated {
                *bytes = [resp(&["SET a 1"]), resp(&transaction)].concat();
            }
            bytes.truncate(find(bytes, "EXEC") + 2);
        });
        server.restart();
        assert_eq!(keys(&server), "a");
        server.client().ok("SET d 4");
        server.restart();
        assert_eq!(keys(&server), "a d");
    }
}

#[test]
fn a_damaged_base_is_refused() {
    for (preamble, base) in [("yes", "2.base.rdb"), ("no", "2.base.aof")] {
        let args = [EVERYSEC, &["--aof-use-rdb-preamble", preamble]].concat();
        let mut server = Server::start(&args);
        let mut client = server.client();
        client.ok("SET a value");
        rewrite(&mut client);
        server.kill();
        let sound = fs::read(aof_file(&server, base)).unwrap();
        let mut changed = sound.clone();
        changed[find(&sound, "value")] ^= 1;
        for damaged in [&changed, &sound[..sound.len() - 3]] {
            fs::write(aof_file(&server, base), damaged).unwrap();
            assert_mentions(&server.fail_restart_with(&args).log, &[base]);
        }
    }
}

#[test]
fn only_the_last_file_may_be_torn() {
    let mut server = killed_after_three_writes(EVERYSEC);
    fs::write(aof_file(&server, "2.incr.aof"), resp(&["SET d 4"])).unwrap();
    edit(&aof_file(&server, "manifest"), |text| {
        text.extend(b"file appendonly.aof.2.incr.aof seq 2 type i\n")
    });
    edit(&first_log(&server), |bytes| bytes.truncate(bytes.len() - 3));
    assert_mentions(
        &server.fail_restart_with(EVERYSEC).log,
        &["1.incr.aof", "ends inside a batch"],
    );
}

#[test]
fn the_manifest_and_the_directory_must_agree() {
    let mut server = killed_after_three_writes(EVERYSEC);
    let away = server.dir().join("away");
    for (suffix, complaint) in [
        ("1.base.rdb", "doesn't exist"),
        ("1.incr.aof", "doesn't exist"),
        ("manifest", "is missing"),
    ] {
        fs::rename(aof_file(&server, suffix), &away).unwrap();
        assert_mentions(&server.fail_restart_with(EVERYSEC).log, &[suffix, complaint]);
        fs::rename(&away, aof_file(&server, suffix)).unwrap();
    }
    let manifest = fs::read_to_string(aof_file(&server, "manifest")).unwrap();
    let lines: Vec<_> = manifest.split_inclusive('\n').collect();
    for (text, complaint) in [
        (lines[0], "does not list it"),
        (lines[1], "does not list it"),
        (&manifest[..30], "line 1"),
    ] {
        fs::write(aof_file(&server, "manifest"), text).unwrap();
        assert_mentions(&server.fail_restart_with(EVERYSEC).log, &[complaint]);
    }
    fs::write(aof_file(&server, "manifest"), manifest).unwrap();
    server.restart();
    assert_eq!(keys(&server), "a b c");
}

#[test]
fn a_command_that_is_unknown_or_fails_stops_start_up() {
    let mut server = killed_after_three_writes(EVERYSEC);
    let sound = fs::read(first_log(&server)).unwrap();
    for (lines, complaint) in [
        (&["NOSUCH x"][..], "unknown command 'NOSUCH'"),
        (&["INCR a"], "not an integer"),
        (&["SELECT 99"], "out of range"),
        (&["MULTI", "INCR a", "EXEC"], "not an integer"),
    ] {
        fs::write(first_log(&server), [sound.clone(), resp(lines)].concat()).unwrap();
        let offset = format!("offset {}", sound.len() + resp(&lines[..lines.len() - 1]).len());
        assert_mentions(
            &server.fail_restart_with(EVERYSEC).log,
            &["1.incr.aof", complaint, &offset],
        );
    }
}

#[test]
fn a_base_of_commands_that_is_cut_between_batches_is_refused() {
    let args = [EVERYSEC, &["--aof-use-rdb-preamble", "no"]].concat();
    let mut server = Server::start(&args);
    server.client().run_all((0..5000).map(|n| format!("SET key{n} value")));
    server.client().run("BGREWRITEAOF");
    server.wait_for_log("Background AOF rewrite finished successfully");
    server.kill();
    edit(&aof_file(&server, "2.base.aof"), |bytes| {
        let second_batch = memchr::memmem::find_iter(bytes, "#RK2").nth(1).unwrap();
        bytes.truncate(second_batch);
    });
    assert_mentions(&server.fail_restart_with(&args).log, &["2.base.aof", "lacks the empty batch"]);
}

#[test]
fn an_increment_that_has_dropped_out_of_the_manifest_is_missed() {
    let mut server = Server::start(&[EVERYSEC, &["--rdb-key-save-delay", "100000000"]].concat());
    server.client().run_all(["SET a 1", "BGREWRITEAOF", "SET b 2"]);
    server.kill();
    let manifest = fs::read_to_string(aof_file(&server, "manifest")).unwrap();
    let lines = manifest.split_inclusive('\n').filter(|line| !line.contains("1.incr"));
    fs::write(aof_file(&server, "manifest"), lines.collect::<String>()).unwrap();
    assert_mentions(&server.fail_restart_with(EVERYSEC).log, &["1.incr.aof", "does not list it"]);
}
