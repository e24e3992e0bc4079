//! SHUTDOWN and the signals that stand for it.

use rustix::process::Signal;

use super::*;

const REFUSED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

/// Whether a key survives the given way of stopping.
fn survives(args: &[&str], stop: impl FnOnce(&Server, &mut Client)) -> bool {
    let (mut server, mut client) = start(args);
    client.ok("SET a 1");
    stop(&server, &mut client);
    assert!(server.wait_exit().success());
    server.restart();
    server.client().run("EXISTS a") == 1
}

#[test]
fn shutdown_saves_as_its_option_or_the_rules_say() {
    for (rules, command, saves) in [
        ("3600 1", "SHUTDOWN", true),
        ("3600 1", "SHUTDOWN NOSAVE", false),
        ("", "SHUTDOWN", false),
        ("", "SHUTDOWN save now", true),
    ] {
        assert_eq!(survives(&["--save", rules], |_, client| client.send(command)), saves);
    }
}

#[test]
fn signals_save_unless_configured_otherwise() {
    for (signal, directive) in
        [(Signal::TERM, "--shutdown-on-sigterm"), (Signal::INT, "--shutdown-on-sigint")]
    {
        let stop = |server: &Server, _: &mut Client| server.signal(signal);
        assert!(survives(&["--save", "3600 1"], stop));
        assert!(!survives(&["--save", "3600 1", directive, "nosave"], stop));
    }
}

#[test]
fn a_shutdown_whose_save_fails_is_refused_unless_forced() {
    let (mut server, mut client) = start(&["--save", "3600 1"]);
    client.ok("SET a 1");
    obstruct_saves(&server);
    server.signal(Signal::TERM);
    server.wait_for_log("Errors trying to shut down the server");
    assert_eq!(client.run("SHUTDOWN").error(), REFUSED);
    assert_eq!(client.run("GET a"), "1");
    client.send("SHUTDOWN FORCE");
    assert!(server.wait_exit().success());
}

#[test]
fn shutdown_ends_a_running_job_and_saves_the_latest_data() {
    for (method, job) in [("epoch", "BGSAVE"), ("fork", "BGSAVE"), ("epoch", "BGREWRITEAOF")] {
        let (mut server, mut client) = start(&["--save", "3600 1", "--snapshot-method", method]);
        client.ok("SET a 1");
        hold_jobs(&mut client);
        client.run_all([job, "SET a 2"]);
        client.send("SHUTDOWN");
        server.wait_for_log("Saving the final RDB snapshot");
        assert!(server.wait_exit().success());
        assert!(!file_names(server.dir()).iter().any(|name| name.starts_with("temp-")));
        server.restart();
        assert_eq!(server.client().run("GET a"), "2");
    }
}

#[test]
fn no_write_is_acknowledged_after_the_final_save_began() {
    let (mut server, mut client) = start(&["--save", "3600 1"]);
    let mut observer = server.client();
    let writer = std::thread::spawn(move || {
        std::iter::from_fn(|| client.try_run("INCR n").ok()).last().unwrap().int()
    });
    wait_until("writes flow", || observer.run("STRLEN n").int() > 2);
    assert!(server.terminate().success());
    let acknowledged = writer.join().unwrap();
    server.restart();
    assert!(server.client().run("INCRBY n 0").int() >= acknowledged);
}

#[test]
fn shutdown_is_refused_while_the_first_log_is_being_written() {
    let (_server, mut client) = start(&[]);
    client.ok("SET a 1");
    hold_jobs(&mut client);
    client.ok("CONFIG SET appendonly yes");
    assert_eq!(client.run("SHUTDOWN").error(), REFUSED);
    release_jobs(&mut client);
    settle(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

#[test]
fn shutdown_checks_its_options() {
    let (_server, mut client) = start(&[]);
    for line in ["SHUTDOWN SAVE NOSAVE", "SHUTDOWN ABORT NOW", "SHUTDOWN soon"] {
        assert_eq!(client.run(line).error(), "ERR syntax error");
    }
    assert_eq!(client.run("SHUTDOWN ABORT").error(), "ERR No shutdown in progress.");
}
