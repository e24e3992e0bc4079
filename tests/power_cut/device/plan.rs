//! Turns a seed into a set-up and a list of events. Timing is not repeatable, but these are.

use fastrand::Rng;

use super::drive::{Fault, Requests};
use super::template::SECTOR_SIZES;
use crate::image::FileSystem;
use crate::ledger::Values;
use crate::promises::{ALWAYS, EVERYSEC, Policy};

/// Long enough for writes that had run to be told that their outcome is unknown.
const LONG_OUTAGE_MS: u64 = 2600;

#[derive(Debug)]
pub struct Setup {
    pub file_system: FileSystem,
    pub sector_bytes: usize,
    pub policy: Policy,
    pub values: Values,
    pub args: Vec<&'static str>,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Start,
    /// Clients write and read throughout a server's life; this only lets time pass.
    Work {
        ms: u64,
    },
    Save {
        wait_ms: u64,
    },
    Rewrite {
        wait_ms: u64,
    },
    /// Waits until writes are taken.
    Resume,
    /// Waits until all that was acknowledged is said to be synced.
    Sync,
    Fail(Fault),
    Heal,
    Fill,
    /// Uses up whatever room the server has set aside.
    Flood,
    Free,
    /// Another program syncs a file, which can store the log's new size without its new bytes.
    CommitJournal,
    Kill,
    Terminate,
    Remount,
    Cut {
        kept_percent: u8,
    },
}

pub fn plan(seed: u64) -> (Setup, Vec<Event>) {
    let mut planner = Planner {
        rng: Rng::with_seed(seed),
        events: Vec::new(),
        is_failing: false,
        is_full: false,
    };
    let setup = planner.setup(seed);
    if planner.chance(5) {
        planner.push(Event::Fill);
    }
    for _ in 0..planner.rng.u8(1..=2) {
        planner.troubled_life();
        planner.downtime();
    }
    planner.last_life();
    (setup, planner.events)
}

struct Planner {
    rng: Rng,
    events: Vec<Event>,
    is_failing: bool,
    is_full: bool,
}

impl Planner {
    /// Any eight seeds in a row cover each file system, policy and sector size.
    fn setup(&mut self, seed: u64) -> Setup {
        let bit = |place: u32| (seed >> place) as usize & 1;
        let policy = [ALWAYS, EVERYSEC][bit(0)];
        let options = [
            ["--appendonly", "yes"],
            ["--appendfsync", policy.name],
            ["--save", self.pick(&["", "", "3600 1"])],
            ["--stop-writes-on-bgsave-error", "no"],
            ["--rdbcompression", "no"],
            ["--snapshot-method", self.pick(&["epoch", "epoch", "epoch", "fork"])],
            ["--aof-use-rdb-preamble", self.pick(&["yes", "yes", "yes", "no"])],
        ];
        Setup {
            file_system: [FileSystem::Ext4, FileSystem::Xfs][bit(1)],
            sector_bytes: SECTOR_SIZES[bit(2)],
            policy,
            values: self.pick(&[Values::Small, Values::Mixed, Values::Large]),
            args: options.concat(),
        }
    }

    fn troubled_life(&mut self) {
        self.push(Event::Start);
        self.work(10..120);
        for _ in 0..self.rng.u8(1..=4) {
            match self.rng.u8(..10) {
                0..5 if self.is_failing => self.heal(),
                0..5 => self.outage(),
                5..7 if self.is_failing => self.work(0..100),
                5..7 if self.is_full => self.push(Event::Free),
                5..7 => self.fill(),
                _ => self.job(),
            }
        }
        if self.chance(25) {
            self.push(Event::CommitJournal);
        }
        let cut = self.cut();
        let end = self.pick(&[Event::Kill, Event::Kill, Event::Terminate, cut]);
        self.push(end);
    }

    fn outage(&mut self) {
        self.fail();
        if self.chance(20) {
            self.job();
        }
        if self.chance(4) {
            self.push(Event::Work { ms: LONG_OUTAGE_MS });
        } else {
            // `everysec` meets the fault only at its next sync.
            self.work(100..500);
        }
    }

    fn fail(&mut self) {
        let requests = match self.rng.u8(..10) {
            0..7 => Requests::DataWrites,
            7..9 => Requests::Flushes,
            _ => Requests::WritesAndFlushes,
        };
        let percent = self.pick(&[100, 100, 100, 40]);
        self.push(Event::Fail(Fault { requests, percent }));
    }

    fn heal(&mut self) {
        self.push(Event::Heal);
        if !self.is_full && self.chance(60) {
            self.resume();
        }
        self.work(0..100);
    }

    fn resume(&mut self) {
        self.push(Event::Resume);
        self.work(10..80);
        if self.chance(50) {
            self.push(Event::Sync);
        }
    }

    fn fill(&mut self) {
        self.push(Event::Fill);
        if self.chance(60) {
            self.push(Event::Flood);
        }
        self.work(20..200);
    }

    fn job(&mut self) {
        let wait_ms = self.pick(&[0, 5, 150]);
        let job = self.pick(&[
            Event::Save { wait_ms },
            Event::Rewrite { wait_ms },
            Event::Rewrite { wait_ms },
        ]);
        self.push(job);
        self.work(0..30);
    }

    /// Mostly leaves the page cache warm, which hides from the next process what was not stored.
    fn downtime(&mut self) {
        if self.is_failing && self.chance(50) {
            self.push(Event::Heal);
        }
        if self.chance(20) {
            self.empty_page_cache();
        }
        if !self.is_failing && self.chance(if self.is_full { 80 } else { 15 }) {
            self.push(Event::Fill);
        }
        if !self.is_failing && self.chance(15) {
            self.fail();
        }
    }

    /// Whatever happened, the server must mend its log, and the drive alone must then hold it all.
    fn last_life(&mut self) {
        self.push(Event::Start);
        if self.is_failing {
            self.work(0..300);
            self.push(Event::Heal);
        }
        if self.is_full {
            self.work(0..100);
            self.push(Event::Free);
        }
        self.resume();
        if self.chance(10) {
            // Under `everysec`, only writes this old are promised without a sync being asked for.
            self.work(1100..1400);
        }
        if self.chance(30) {
            self.push(Event::Terminate);
        } else if self.chance(40) {
            self.push(Event::CommitJournal);
        }
        self.empty_page_cache();
        self.push(Event::Start);
    }

    fn empty_page_cache(&mut self) {
        let cut = self.cut();
        let event = self.pick(&[cut, cut, Event::Remount]);
        self.push(event);
    }

    fn cut(&mut self) -> Event {
        Event::Cut { kept_percent: self.pick(&[0, 0, 10, 50, 90, 100]) }
    }

    fn work(&mut self, ms: std::ops::Range<u64>) {
        let ms = self.rng.u64(ms);
        self.push(Event::Work { ms });
    }

    fn push(&mut self, event: Event) {
        match event {
            Event::Fail(_) => self.is_failing = true,
            Event::Heal | Event::Remount | Event::Cut { .. } => self.is_failing = false,
            Event::Fill => self.is_full = true,
            Event::Free => self.is_full = false,
            _ => {}
        }
        self.events.push(event);
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }
}
