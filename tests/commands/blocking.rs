//! Clients that wait on lists and sorted sets, spread over four workers.

use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Client, Reply, Server, encode, wait_until};

fn start() -> (Server, Client) {
    let server = Server::start(&["--threads", "4", "--appendonly", "yes"]);
    let client = server.client();
    (server, client)
}

fn wait_for_blocked(observer: &mut Client, count: i64) {
    wait_until(&format!("{count} clients wait"), || observer.info_int("blocked_clients") == count);
}

/// A new client that has sent `command` and is known to be waiting.
fn blocked(server: &Server, command: &str) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let before = observer.info_int("blocked_clients");
    client.send(command);
    wait_for_blocked(&mut observer, before + 1);
    client
}

#[track_caller]
fn assert_reads(client: &mut Client, expected: &str) {
    assert_eq!(format!("{:?}", client.read()), expected);
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let (server, mut producer) = start();
    let mut waiters: Vec<_> =
        (0..12).map(|n| blocked(&server, &format!("BLPOP own:{n} jobs 0"))).collect();
    assert_eq!(producer.run("RPUSH jobs 0 1 2 3 4 5"), 6);
    producer.run_all((6..13).map(|job| format!("RPUSH jobs {job}")));
    for (job, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.read().texts(), ["jobs", &job.to_string()]);
    }
    assert_eq!(producer.run("LRANGE jobs 0 -1").texts(), ["12"]);
}

#[test]
fn a_waiter_goes_before_the_producers_next_command() {
    let (server, mut producer) = start();
    let mut waiter = blocked(&server, "BRPOP jobs 0");
    assert_eq!(producer.run_all(["LPUSH jobs a", "LPOP jobs"]), [Reply::Int(1), Reply::Nil]);
    assert_eq!(waiter.read().texts(), ["jobs", "a"]);
}

#[test]
fn a_wait_times_out_no_sooner_than_asked_and_the_pipeline_goes_on() {
    let (_server, mut client) = start();
    for command in ["BLPOP k 0.05", "BLMOVE k to LEFT LEFT 0.05", "BZMPOP 0.05 1 k MIN"] {
        let started = Instant::now();
        let replies = client.run_all([command, "ECHO next"]);
        assert!(started.elapsed() >= Duration::from_millis(49), "{command}");
        assert_eq!(replies, [Reply::NilArray, Reply::bulk("next")], "{command}");
    }
    assert_eq!(client.run_all(["RPUSH k a", "LLEN k"])[1], 1);
}

#[test]
fn a_client_that_left_takes_nothing() {
    let (server, mut producer) = start();
    let gone = blocked(&server, "BLPOP jobs other 0");
    let mut patient = blocked(&server, "BLPOP jobs 0");
    drop(gone);
    wait_for_blocked(&mut producer, 1);
    producer.run_all(["RPUSH other a", "RPUSH jobs b c"]);
    assert_eq!(patient.read().texts(), ["jobs", "b"]);
    assert_eq!(producer.run_all(["LLEN other", "LLEN jobs"]), [1, 1]);
}

#[test]
fn a_waiter_sees_only_the_outcome_of_a_transaction() {
    let (server, mut producer) = start();
    let mut waiter = blocked(&server, "BLPOP jobs 0");
    producer.run_all(["MULTI", "RPUSH jobs undone", "DEL jobs", "EXEC"]);
    let replies = producer.run_all(["MULTI", "LPUSH jobs a", "LPUSH jobs b", "LLEN jobs", "EXEC"]);
    assert_eq!(replies[4].items(), [1, 2, 2]);
    assert_eq!(waiter.read().texts(), ["jobs", "b"]);
}

#[test]
fn a_value_of_another_type_neither_wakes_a_waiter_nor_holds_up_the_next() {
    let (server, mut producer) = start();
    let mut for_list = blocked(&server, "BLPOP other k 0");
    let mut for_zset = blocked(&server, "BZPOPMAX k 0");
    producer.run_all(["SET other text", "ZADD k 1 a"]);
    assert_eq!(for_zset.read().texts(), ["k", "a", "1"]);
    producer.run_all(["RPUSH staged b", "RENAME staged k"]);
    assert_eq!(for_list.read().texts(), ["k", "b"]);
}

#[test]
fn a_move_to_a_key_of_the_wrong_type_fails_and_leaves_the_element_for_the_next() {
    let (server, mut producer) = start();
    let mut refused = blocked(&server, "BRPOPLPUSH jobs text 0");
    let mut next = blocked(&server, "BRPOPLPUSH jobs taken 0");
    producer.run_all(["SET text x", "LPUSH jobs a"]);
    assert!(refused.read().error().starts_with("WRONGTYPE"));
    assert_eq!(next.read(), "a");
    assert_eq!(producer.run("LRANGE taken 0 -1").texts(), ["a"]);
}

#[test]
fn one_push_runs_down_a_chain_of_moves_across_shards() {
    let (mut server, mut producer) = start();
    let link =
        |n: usize| blocked(&server, &format!("BLMOVE stage:{n} stage:{} LEFT RIGHT 0", n + 1));
    let mut links: Vec<_> = (0..20).rev().map(link).collect();
    assert_eq!(producer.run_all(["RPUSH stage:0 parcel", "LLEN stage:20"]), [1, 1]);
    links.iter_mut().for_each(|link| assert_eq!(link.read(), "parcel"));
    server.restart();
    assert_eq!(server.client().run("KEYS *").texts(), ["stage:20"]);
}

#[test]
fn what_waiters_took_stays_taken_after_a_restart() {
    let (mut server, mut producer) = start();
    let waits = [
        ("BLPOP none l 0", r#"["l", "a"]"#),
        ("BRPOP l 0", r#"["l", "g"]"#),
        ("BLMPOP 0 2 none l LEFT COUNT 2", r#"["l", ["b", "c"]]"#),
        ("BRPOPLPUSH l moved 0", r#""f""#),
        ("BLMOVE l moved LEFT RIGHT 0", r#""d""#),
        ("BZPOPMIN none z 0", r#"["z", "a", "1"]"#),
        ("BZPOPMAX z 0", r#"["z", "e", "5"]"#),
        ("BZMPOP 0 1 z MAX COUNT 2", r#"["z", [["d", "4"], ["c", "3"]]]"#),
    ];
    let waiters = waits.map(|(command, reply)| (blocked(&server, command), reply));
    producer.run_all(["RPUSH l a b c d e f g", "ZADD z 1 a 2 b 3 c 4 d 5 e"]);
    waiters.into_iter().for_each(|(mut waiter, reply)| assert_reads(&mut waiter, reply));
    server.restart();
    let left = server.client().run_all(["LRANGE l 0 -1", "LRANGE moved 0 -1", "ZRANGE z 0 -1"]);
    assert_eq!(format!("{left:?}"), r#"[["e"], ["f", "d"], ["b"]]"#);
}

#[test]
fn commands_sent_while_waiting_run_afterwards() {
    let (server, mut producer) = start();
    let mut waiter = blocked(&server, "BLPOP first 0");
    waiter.send_raw(&[encode(&["BLPOP", "second", "0"]), encode(&["PING"])].concat());
    producer.run_all(["RPUSH first a", "RPUSH second b"]);
    assert_reads(&mut waiter, r#"["first", "a"]"#);
    assert_reads(&mut waiter, r#"["second", "b"]"#);
    assert_eq!(waiter.read(), "PONG");
}

/// Takes jobs until one says to stop. Timeouts are short so that they race with the pushes.
fn consume(mut client: Client, command: &str) -> Vec<String> {
    let replies = std::iter::repeat_with(|| client.run(command)).filter(|reply| !reply.is_nil());
    let job = |reply: Reply| match &reply {
        Reply::Array(key_and_job) => key_and_job[1].text(),
        _ => reply.text(),
    };
    replies.map(job).take_while(|job| job != "stop").collect()
}

#[test]
fn under_concurrent_producers_and_consumers_each_job_is_taken_exactly_once() {
    const CONSUMERS: [&str; 6] = [
        "BLPOP a b 0",
        "BLPOP b a 0.001",
        "BLPOP b 0",
        "BLMOVE a taken LEFT LEFT 0",
        "BLMOVE b taken LEFT LEFT 0.002",
        "BLPOP a 0.001",
    ];
    let (mut server, mut client) = start();
    let produce = |mut client: Client, first: usize| {
        for job in first..first + 500 {
            client.run(&format!("RPUSH {} {job}", ["a", "b"][job % 2])).int();
        }
    };
    let taken = thread::scope(|scope| {
        let server = &server;
        let consumers =
            CONSUMERS.map(|command| scope.spawn(move || consume(server.client(), command)));
        let producers =
            [0, 500, 1000, 1500].map(|first| scope.spawn(move || produce(server.client(), first)));
        producers.into_iter().for_each(|producer| producer.join().unwrap());
        wait_until("the queues are empty", || client.run("EXISTS a b") == 0);
        client.run_all(["RPUSH a stop", "RPUSH b stop"].repeat(CONSUMERS.len()));
        consumers.map(|consumer| consumer.join().unwrap())
    });
    let mut jobs: Vec<usize> = taken.iter().flatten().map(|job| job.parse().unwrap()).collect();
    jobs.sort_unstable();
    assert!(jobs.into_iter().eq(0..2000));
    let lists = ["LRANGE a 0 -1", "LRANGE b 0 -1", "LRANGE taken 0 -1"];
    let before = client.run_all(lists);
    assert_eq!(before[2].items().len(), taken[3].len() + taken[4].len() + 2);
    server.restart();
    assert_eq!(server.client().run_all(lists), before);
}
