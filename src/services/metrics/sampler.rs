//! Runs INFO on a thread that may wait for the shards.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::base::threads;

/// INFO stops all workers for a moment, so no number of scrapes may run it more often.
const REST: Duration = Duration::from_millis(100);

struct Sample {
    begun: Instant,
    text: Arc<str>,
}

pub struct Sampler {
    wishes: Sender<()>,
    latest: Arc<Mutex<Option<Sample>>>,
}

impl Sampler {
    pub fn start(info: impl Fn() -> String + Send + 'static) -> io::Result<Self> {
        // Without a queue, a wish reaches only a thread that is waiting for one.
        let (wishes, wished) = crossbeam_channel::bounded(0);
        let sampler = Sampler { wishes, latest: Arc::default() };
        let latest = Arc::clone(&sampler.latest);
        threads::spawn("metrics-info", move || {
            for () in wished {
                let sample = Sample { begun: Instant::now(), text: info().into() };
                *latest.lock() = Some(sample);
                std::thread::sleep(REST);
            }
        })?;
        Ok(sampler)
    }

    /// The text as it was at some time after `moment`. If there is none yet, asks for one.
    pub fn taken_since(&self, moment: Instant) -> Option<Arc<str>> {
        let latest = self.latest.lock();
        let fresh = latest.as_ref().filter(|sample| sample.begun >= moment);
        if fresh.is_none() {
            let _ = self.wishes.try_send(());
        }
        fresh.map(|sample| Arc::clone(&sample.text))
    }
}
