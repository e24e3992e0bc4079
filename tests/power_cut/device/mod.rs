//! Seeded runs on real ext4 and XFS, over a drive that fails and that loses its cache at a cut.
//!
//! | variable | meaning |
//! |---|---|
//! | `RINGKEEP_DEVICE_RUNS` | the seeds: a count, or `START..END` |
//! | `RINGKEEP_DEVICE_PARALLEL` | how many run at once |
//! | `RINGKEEP_DEVICE_SERVER` | another binary to test |

mod drive;
mod fuse;
mod history;
mod load;
mod plan;
mod probes;
mod run;
mod scenarios;
mod self_test;
mod template;
mod trace;
mod volume;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::setting;
use plan::{Event, Setup};
use run::Run;
use trace::Trace;

const DEFAULT_SEEDS: Range<u64> = 0..56;
const DEFAULT_PARALLEL_RUNS: usize = 4;

fn seeds() -> Range<u64> {
    let Some(text) = setting::<String>("RINGKEEP_DEVICE_RUNS") else { return DEFAULT_SEEDS };
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    let parse =
        |number: &str| number.parse().expect("RINGKEEP_DEVICE_RUNS is a count or START..END");
    parse(start)..parse(end)
}

/// Prints what happened if a check fails.
fn passes(seed: u64, setup: &Setup, events: &[Event]) -> bool {
    let mut trace = Trace::new();
    let outcome = thread::scope(|scope| {
        let play = || Run::new(seed, setup, &mut trace).play(events);
        thread::Builder::new()
            .name(format!("seed {seed}"))
            .spawn_scoped(scope, play)
            .unwrap()
            .join()
    });
    if outcome.is_err() {
        println!("FAILED: seed {seed}\n{setup:?}\n{}", trace.text);
    }
    outcome.is_ok()
}

/// The first signal only sets the result, so that the runs under way can unmount. Once it is set,
/// a signal ends the process as usual.
fn defer_signals() -> Arc<AtomicBool> {
    let is_over = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, is_over.clone()).unwrap();
        flag::register(signal, is_over.clone()).unwrap();
    }
    is_over
}

#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn no_promise_is_broken() {
    let (waiting, failed) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let is_over = defer_signals();
    let next_seed = || waiting.lock().next().filter(|_| !is_over.load(Ordering::Relaxed));
    thread::scope(|scope| {
        for _ in 0..setting("RINGKEEP_DEVICE_PARALLEL").unwrap_or(DEFAULT_PARALLEL_RUNS) {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let (setup, events) = plan::plan(seed);
                    if !passes(seed, &setup, &events) {
                        failed.lock().push(seed);
                    }
                }
            });
        }
    });
    assert!(!is_over.swap(true, Ordering::Relaxed), "interrupted");
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
