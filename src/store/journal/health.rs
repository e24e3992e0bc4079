//! Whether the log takes writes, and when those that wait for it are given up on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Journal;

/// How long replies wait for a log that reports errors, and for one that reports nothing.
const FAILING_PATIENCE: Duration = Duration::from_secs(2);
const SILENT_PATIENCE: Duration = Duration::from_secs(30);

/// Why writes get MISCONF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// What has run is still stored.
    NoRoom(String),
    /// Nothing is stored.
    Failing(String),
}

#[derive(Default)]
pub(super) struct Health {
    is_refusing: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    refusal: Option<Refusal>,
    /// Since when records have waited with no batch released after this one.
    stalled: Option<(u64, Instant)>,
    is_overdue: bool,
}

impl State {
    fn reason(&self) -> Option<String> {
        match &self.refusal {
            Some(Refusal::NoRoom(reason) | Refusal::Failing(reason)) => Some(reason.clone()),
            None => self.is_overdue.then(|| "the disk does not answer".to_owned()),
        }
    }
}

impl Health {
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let state = &mut *self.state.lock();
        let result = change(state);
        let is_refusing = state.refusal.is_some() || state.is_overdue;
        if self.is_refusing.load(SeqCst) != is_refusing {
            self.is_refusing.store(is_refusing, SeqCst);
        }
        result
    }
}

impl Journal {
    pub fn set_refusal(&self, refusal: Option<Refusal>) {
        self.health.change(|state| match refusal {
            None => *state = State::default(),
            refusal => state.refusal = refusal,
        });
        self.wake_listeners();
    }

    /// While there is a reason, such as "No space left on device", writes get MISCONF.
    #[inline]
    pub fn refusal(&self) -> Option<String> {
        self.health.is_refusing.load(Acquire).then(|| self.health.state.lock().reason()).flatten()
    }

    /// Says that replies wait for a good reason: a base is being written.
    pub fn excuse_delay(&self) {
        self.health.change(|state| (state.stalled, state.is_overdue) = (None, false));
    }

    /// Why the replies that wait should wait no longer, if so. Call it several times a second.
    pub fn check_overdue(&self, now: Instant) -> Option<String> {
        let (last, released) = (self.last_batch(), self.released());
        self.health.change(|state| {
            let since =
                state.stalled.filter(|stalled| stalled.0 == released).map_or(now, |it| it.1);
            state.stalled = (last > released).then_some((released, since));
            let is_failing = matches!(state.refusal, Some(Refusal::Failing(_)));
            let patience = if is_failing { FAILING_PATIENCE } else { SILENT_PATIENCE };
            let was_overdue = state.is_overdue;
            state.is_overdue = last > released && now.saturating_duration_since(since) >= patience;
            if state.is_overdue && !was_overdue {
                log::warn!(
                    "The AOF has stored nothing for {} seconds. Commands that wait for it are told \
                     that their outcome is unknown, and writes are refused.",
                    patience.as_secs()
                );
            }
            state.is_overdue.then(|| state.reason()).flatten()
        })
    }

    pub fn is_overdue(&self) -> bool {
        self.health.state.lock().is_overdue
    }
}
