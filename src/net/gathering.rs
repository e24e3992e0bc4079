//! Decides when a worker passes its writes to the log thread.
//!
//! Each pass costs thread switches and a write, or a sync, however little it carries. While many
//! clients write often, the worker therefore waits a moment for a share of them. The others keep
//! the clients' side busy meanwhile. A few writers, or many slow ones, never wait.

use std::time::{Duration, Instant};

/// Writers are counted over this time, in which a busy client sends several requests.
const CENSUS: Duration = Duration::from_millis(4);
/// Under half, so that the rest can make up the next batch while this one is stored and answered.
const SHARE_PERCENT: usize = 40;
/// Fewer are not worth a wait, and more save next to nothing further.
const WANTED_MIN: usize = 4;
const WANTED_MAX: usize = 32;

/// Which census a connection was last counted in.
#[derive(Default)]
pub struct Counted(Option<Instant>);

struct Census {
    end: Instant,
    writers: usize,
    writes: usize,
}

pub struct Gathering {
    census: Census,
    /// How many writes make a batch, going by the last census. A pipeline counts as one.
    wanted: usize,
    gathered: usize,
    deadline: Option<Instant>,
    /// The journal's batches that hold the last write gathered, and the last one passed on.
    gathered_batch: u64,
    passed_batch: u64,
}

impl Gathering {
    pub fn new(now: Instant) -> Self {
        let census = Census { end: now, writers: 0, writes: 0 };
        Gathering {
            census,
            wanted: 0,
            gathered: 0,
            deadline: None,
            gathered_batch: 0,
            passed_batch: 0,
        }
    }

    /// Notes that a connection has written to `batch`.
    pub fn add(&mut self, counted: &mut Counted, batch: u64) {
        let is_new = counted.0.replace(self.census.end) != Some(self.census.end);
        self.census.writers += usize::from(is_new);
        self.census.writes += 1;
        self.gathered += 1;
        self.gathered_batch = self.gathered_batch.max(batch);
    }

    /// Whether to pass on what has been gathered, given that none of it may wait over `patience`.
    pub fn take(&mut self, now: Instant, patience: Duration) -> bool {
        if now >= self.census.end {
            self.end_census(now, patience);
        }
        if self.gathered == 0 {
            return false;
        }
        let deadline = self.deadline.map_or(now + patience, |set| set.min(now + patience));
        let is_due = self.gathered >= self.wanted || now >= deadline;
        self.deadline = (!is_due).then_some(deadline);
        if is_due {
            (self.gathered, self.passed_batch) = (0, self.gathered_batch);
        }
        is_due
    }

    fn end_census(&mut self, now: Instant, patience: Duration) {
        let next = Census { end: now + CENSUS, writers: 0, writes: 0 };
        let Census { end, writers, writes } = std::mem::replace(&mut self.census, next);
        let expected = writes as f64 * patience.div_duration_f64(CENSUS + (now - end));
        let share = writers * SHARE_PERCENT / 100;
        let is_worthwhile = share.min(expected as usize) >= WANTED_MIN;
        self.wanted = if is_worthwhile { share.min(WANTED_MAX) } else { 0 };
    }

    pub fn is_on(&self) -> bool {
        self.wanted > 0
    }

    /// When the writes that are kept back have to be passed on, if there are any.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// How many events the worker may sleep through. Just one while the log owes it a release.
    pub fn events_awaited(&self, released: u64) -> usize {
        let may_doze = self.deadline.is_some() && released >= self.passed_batch;
        if may_doze { self.wanted.saturating_sub(self.gathered).max(1) } else { 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_micros(300);

    /// Lets `clients` write by turns for 20 ms. Returns the size of the last batch.
    fn write(
        gathering: &mut Gathering,
        now: &mut Instant,
        clients: usize,
        interval_us: u64,
    ) -> usize {
        let mut counted: Vec<_> = (0..clients).map(|_| Counted::default()).collect();
        let (mut size, mut last_size) = (0, 0);
        for turn in 0..(20_000 / interval_us) as usize {
            *now += Duration::from_micros(interval_us);
            gathering.add(&mut counted[turn % clients], 1);
            size += 1;
            if gathering.take(*now, PATIENCE) {
                last_size = std::mem::take(&mut size);
            }
        }
        last_size
    }

    #[test]
    fn only_many_frequent_writers_are_gathered() {
        for (clients, interval_us, size) in
            [(1, 10, 1), (9, 10, 1), (50, 10, 20), (1000, 5, 32), (1000, 50, 7), (1000, 100, 1)]
        {
            let mut now = Instant::now();
            let batch = write(&mut Gathering::new(now), &mut now, clients, interval_us);
            assert_eq!(batch, size, "{clients} clients, every {interval_us} µs");
        }
    }

    #[test]
    fn a_straggler_waits_no_longer_than_the_patience_and_not_at_all_after_a_lull() {
        let mut now = Instant::now();
        let mut gathering = Gathering::new(now);
        write(&mut gathering, &mut now, 50, 10);
        gathering.take(now, Duration::ZERO);

        gathering.add(&mut Counted::default(), 2);
        assert!(!gathering.take(now, PATIENCE));
        assert_eq!(gathering.deadline(), Some(now + PATIENCE));
        assert_eq!([0, 1].map(|released| gathering.events_awaited(released)), [1, 19]);
        assert!(gathering.take(now + PATIENCE, PATIENCE));

        gathering.add(&mut Counted::default(), 3);
        assert!(gathering.take(now + Duration::from_secs(1), PATIENCE));
    }
}
