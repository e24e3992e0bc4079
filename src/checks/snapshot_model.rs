//! A seeded check that a snapshot holds exactly the state at its cut, whatever happens after it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::codec::rdb::{Encoder, Format};
use crate::codec::resp::Reply;
use crate::commands;
use crate::config::Config;
use crate::engine::{Admin, Engine, Executor, NoHost, Origin, Session};
use crate::io::{Backend, SystemDisk};
use crate::services::Services;
use crate::store::keyspace::{Entry, Expiry, Frozen, SHARDS, SnapshotSink, Walk};
use crate::types::ValueRef;

/// A key's database, then the commands that would rebuild it.
type Record = (u8, Vec<u8>);

fn commands_for(key: &[u8], value: ValueRef, expiry_ms: Option<i64>) -> Vec<u8> {
    let mut commands = Vec::new();
    Encoder::new(Format::Commands).entry(&mut commands, key, value, expiry_ms);
    commands
}

fn commands_of(entry: &Entry) -> Vec<u8> {
    commands_for(entry.key(), entry.value(), entry.expiry_ms())
}

#[derive(Default)]
struct Collector {
    records: Mutex<Vec<Record>>,
    /// Read only at the end, so that every later write had its chance to disturb them.
    frozen: Mutex<Vec<Frozen>>,
    finished: AtomicBool,
}

impl SnapshotSink for Collector {
    fn encode_select(&self, buffer: &mut Vec<u8>, db: usize) {
        buffer.extend([0, db as u8]);
    }

    fn encode(&self, buffer: &mut Vec<u8>, entry: &Entry) {
        let commands = commands_of(entry);
        buffer.push(1);
        buffer.extend(commands.len().to_le_bytes());
        buffer.extend_from_slice(&commands);
    }

    fn submit(&self, buffer: Vec<u8>) -> Vec<u8> {
        assert!(!self.finished.load(SeqCst));
        let (mut rest, mut db) = (&buffer[..], None);
        while let Some(&kind) = rest.split_off_first() {
            if kind == 0 {
                db = rest.split_off_first().copied();
            } else {
                let len = usize::from_le_bytes(rest.split_off(..8).unwrap().try_into().unwrap());
                self.records.lock().push((db.unwrap(), rest.split_off(..len).unwrap().to_vec()));
            }
        }
        Vec::new()
    }

    fn submit_large(&self, frozen: Frozen) {
        assert!(!self.finished.load(SeqCst));
        self.frozen.lock().push(frozen);
    }

    fn finished(&self) {
        assert!(!self.finished.swap(true, SeqCst));
    }

    fn walker_may_run(&self) -> bool {
        true
    }

    fn writers_must_wait(&self) -> bool {
        false
    }
}

struct Writer {
    executor: Executor,
    session: Session,
    random: Rng,
}

impl Writer {
    fn new(engine: &Arc<Engine>, admin: &Admin, lane: usize, seed: u64) -> Self {
        let session = Session::new(Arc::clone(&engine.own_client), Origin::Client);
        Writer {
            executor: Executor::new(engine, admin, lane),
            session,
            random: Rng::with_seed(seed),
        }
    }

    fn run(&mut self, line: &str) {
        let args: Vec<&[u8]> = line.split(' ').map(str::as_bytes).collect();
        let (request, mut reply) = (self.executor.prepare(&args), Reply::default());
        self.executor.execute(&mut self.session, &mut reply, request, &args, None, &mut NoHost);
        assert!(!reply.bytes.starts_with(b"-ERR unknown"), "{line}");
    }

    /// Enough keys to split and merge segments in every shard.
    fn bulk(&mut self, command: &str, prefix: u32, suffix: &str) {
        let keys: Vec<_> = (0..30_000).map(|n| format!("b{prefix}:{n}{suffix}")).collect();
        self.run(&format!("{command} {}", keys.join(" ")));
    }

    fn fill(&mut self) {
        self.run("SELECT 0");
        self.bulk("MSET", 0, " v");
        let elements: Vec<_> = (0..8000).map(|n| format!("{n} element-{n}")).collect();
        for command in ["HSET hash", "ZADD zset", "SADD set", "RPUSH list"] {
            self.run(&format!("{command} {}", elements.join(" ")));
        }
        self.run("SETRANGE rope 300000 end");
        (0..1000).for_each(|_| self.step(false));
    }

    fn step(&mut self, may_flush: bool) {
        let random = &mut self.random;
        let (key, other, n, db) =
            (random.u32(..300), random.u32(..300), random.u32(..8000), random.u8(..3));
        let line = match random.u32(..2000) {
            0 if may_flush => ["FLUSHALL", "FLUSHDB"][random.usize(..2)].into(),
            1 if may_flush => return self.bulk("MSET", n % 2, " w"),
            2 if may_flush => return self.bulk("DEL", n % 2, ""),
            3..6 => format!("SWAPDB 0 {db}"),
            6 if may_flush => {
                format!("DEL {}", ["hash", "zset", "set", "list", "rope"][random.usize(..5)])
            }
            choice => match choice % 22 {
                0 => format!("SELECT {db}"),
                1 => format!("SET k{key} {n}"),
                2 => format!("SET k{key} {n} PX {}", n % 20 + 1),
                3 => format!("PEXPIRE b0:{n} {}", n % 20 + 1),
                4 => format!("DEL k{key} b0:{n}"),
                5 => format!("APPEND k{key} {n}"),
                6 => format!("INCR k{key}"),
                7 => format!("RENAME k{key} k{other}"),
                8 => format!("MOVE k{key} {db}"),
                9 => format!("PERSIST k{key}"),
                10 => format!("HSET k{key} f{} {n}", n % 4),
                11 => format!("HPEXPIRE k{key} {} FIELDS 1 f{}", n % 20 + 1, n % 4),
                12 => format!("LMOVE list k{key} LEFT RIGHT"),
                13 => format!("LSET list {n} changed"),
                14 => format!("HSET hash {n} changed"),
                15 => format!("ZINCRBY zset 1.5 element-{n}"),
                16 => format!("SMOVE set k{key} {n}"),
                17 => format!("SETRANGE rope {} changed", n * 40),
                18 => format!("XADD k{key} * f {n}"),
                19 => format!("SET b0:{n} x"),
                20 => format!("GET k{key}"),
                _ => {
                    self.executor.expire_slice(n as usize % SHARDS);
                    return;
                }
            },
        };
        self.run(&line);
    }
}

fn check(seed: u64, threads: usize) {
    let services = Services::new(
        Config { threads, ..Config::default() },
        SystemDisk::shared(Backend::Threads),
        commands::all(),
    )
    .unwrap();
    let (engine, admin) = (&services.engine, commands::bind(&services));
    let mut writers: Vec<_> = (0..threads)
        .map(|lane| Writer::new(engine, &admin, lane, seed * 10 + lane as u64))
        .collect();
    // The first snapshot is abandoned half way, and must leave nothing behind for the second.
    for is_abandoned in [true, false] {
        writers[0].fill();
        let collector = Arc::new(Collector::default());
        let mut expected: Vec<Record> = engine.atomically(|cx| {
            cx.db.begin_snapshot(&(collector.clone() as Arc<dyn SnapshotSink>));
            cx.db.expiry = Expiry::Ignore;
            let view = &cx.db;
            (0..3)
                .flat_map(|db| view.entries(db).map(move |entry| (db as u8, commands_of(entry))))
                .collect()
        });
        std::thread::scope(|scope| {
            for writer in &mut writers {
                scope.spawn(|| {
                    for _ in 0..if is_abandoned { 10 } else { usize::MAX } {
                        (0..writer.random.u32(..12)).for_each(|_| writer.step(true));
                        if engine.keyspace.walk_snapshot(writer.random.usize(..SHARDS))
                            == Walk::Done
                        {
                            break;
                        }
                    }
                });
            }
        });
        engine.keyspace.end_snapshot();
        assert_eq!(collector.finished.load(SeqCst), !is_abandoned, "seed {seed}");
        if !is_abandoned {
            let mut records = std::mem::take(&mut *collector.records.lock());
            for Frozen { db, key, expiry_ms, value, .. } in collector.frozen.lock().iter() {
                records.push((*db as u8, commands_for(key, value.as_ref(), *expiry_ms)));
            }
            records.sort_unstable();
            expected.sort_unstable();
            assert!(
                records == expected,
                "seed {seed}: {} records, {} expected",
                records.len(),
                expected.len()
            );
        }
    }
}

#[test]
fn a_snapshot_is_the_state_at_its_cut() {
    (0..4).for_each(|seed| check(seed, 1));
}

#[test]
fn a_snapshot_is_the_state_at_its_cut_under_four_threads() {
    (4..7).for_each(|seed| check(seed, 4));
}
