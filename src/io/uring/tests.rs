//! Completions that a kernel cannot be made to give on demand.

use std::os::fd::RawFd;
use std::sync::Arc;

use libc::{EAGAIN, ECANCELED, EINTR, EIO, ENOMEM, ENOSPC};
use parking_lot::Mutex;

use super::*;
use crate::io::{File, Queue};

const WHOLE: i32 = 100;

/// Notes the plain calls. They succeed, as a sync does once its error has been reported.
#[derive(Default)]
struct Witness {
    calls: Mutex<Vec<&'static str>>,
    sync_error: Option<i32>,
}

impl File for Witness {
    fn write_at(&self, bytes: &[u8], _: u64) -> io::Result<usize> {
        self.calls.lock().push("write");
        Ok(bytes.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.calls.lock().push("sync");
        self.sync_error.map_or(Ok(()), |code| Err(io::Error::from_raw_os_error(code)))
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        unreachable!()
    }

    fn size(&self) -> io::Result<u64> {
        unreachable!()
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        unreachable!()
    }

    fn reserve(&self, _: std::ops::Range<u64>) -> io::Result<()> {
        unreachable!()
    }

    fn drop_cache(&self, _: u64) {}

    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}

/// A ring that gives one request these completions, and runs what follows it with plain calls.
struct Scripted {
    script: Option<(i32, i32, bool)>,
    finished: Option<Attempt>,
}

impl Driver for Scripted {
    fn start(&mut self, request: Request, _: bool) {
        self.finished = Some(match self.script.take() {
            None => request.attempt(),
            Some((written, synced, is_unlinked)) => {
                let (written, synced) = (outcome(written), outcome(synced).map(drop));
                let attempt = Attempt { request, written, synced };
                Running { attempt, completions_due: 0, is_unlinked }.settle().0
            }
        });
    }

    fn reap(&mut self, _: bool) -> Option<Attempt> {
        self.finished.take()
    }
}

/// Runs a linked write and sync. Returns the plain calls that were made, and the error if any.
fn settle_on(
    witness: Witness,
    written: i32,
    synced: i32,
    is_unlinked: bool,
) -> (String, Option<i32>) {
    let witness = Arc::new(witness);
    let file: Arc<dyn File> = witness.clone();
    let request = Request::write(&file, Buffer::new(1), 0..WHOLE as usize, 0).then_sync();
    let driver = Scripted { script: Some((written, synced, is_unlinked)), finished: None };
    let result = Queue::new(driver).run(request).result;
    let calls = witness.calls.lock().join(" ");
    (calls, result.err().map(|error| error.raw_os_error().unwrap()))
}

fn settle(written: i32, synced: i32) -> (String, Option<i32>) {
    settle_on(Witness::default(), written, synced, false)
}

#[test]
fn what_the_ring_did_not_run_is_done_with_plain_calls() {
    for code in [ECANCELED, EAGAIN, ENOMEM] {
        assert_eq!(settle(-code, -ECANCELED), ("write sync".into(), None));
    }
    assert_eq!(settle(WHOLE, -ECANCELED), ("sync".into(), None));
    let failing = Witness { sync_error: Some(EIO), ..Witness::default() };
    assert_eq!(settle_on(failing, WHOLE, -ECANCELED, false), ("sync".into(), Some(EIO)));
}

#[test]
fn what_the_ring_ran_stands() {
    assert_eq!(settle(WHOLE, 0), ("".into(), None));
    assert_eq!(settle(40, -ECANCELED), ("write sync".into(), None));
    assert_eq!(settle(-ENOSPC, -ECANCELED), ("".into(), Some(ENOSPC)));
}

#[test]
fn a_sync_that_ran_and_failed_is_never_tried_again() {
    for code in [EIO, ENOSPC, ENOMEM, EAGAIN, EINTR] {
        // A write that was made short on purpose does not cancel its sync.
        for written in [WHOLE, 40] {
            assert_eq!(settle(written, -code), ("".into(), Some(code)));
        }
        assert_eq!(settle_on(Witness::default(), -EAGAIN, -code, true), ("".into(), Some(code)));
    }
}

#[test]
fn a_sync_that_did_not_wait_for_its_write_is_repeated() {
    assert_eq!(settle_on(Witness::default(), WHOLE, 0, true), ("sync".into(), None));
}
