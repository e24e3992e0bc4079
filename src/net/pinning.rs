//! Keeps a worker on its own CPU, except while it has to share that with another process.

use std::time::{Duration, Instant};

use crate::base::threads;

/// A worker that waits for its CPU this share of the time is better placed by the scheduler.
/// The log thread alone does not hold it up so long.
const WAITING_SHARE_MAX: f64 = 0.25;
/// It goes back after this long without such a wait.
const CALM: Duration = Duration::from_secs(30);

pub struct Pinning {
    cpu: usize,
    looked_at: Instant,
    waited: Duration,
    /// While it is not pinned.
    last_contended: Option<Instant>,
}

impl Pinning {
    /// For a thread that is pinned to `cpu`.
    pub fn new(cpu: usize) -> Option<Self> {
        let waited = threads::time_waited_for_cpu()?;
        Some(Pinning { cpu, looked_at: Instant::now(), waited, last_contended: None })
    }

    pub fn tick(&mut self, now: Instant) {
        let Some(waited) = threads::time_waited_for_cpu() else { return };
        let share = waited.saturating_sub(self.waited).div_duration_f64(now - self.looked_at);
        (self.looked_at, self.waited) = (now, waited);
        if share > WAITING_SHARE_MAX {
            if self.last_contended.replace(now).is_none() {
                threads::unpin();
            }
        } else if self.last_contended.take_if(|at| now - *at > CALM).is_some() {
            // Not being pinned is slower, not wrong.
            _ = threads::pin(self.cpu);
        }
    }
}
