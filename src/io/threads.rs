//! The queue driver for hosts without io_uring: blocking calls on a helper thread.

use std::collections::VecDeque;
use std::thread;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::queue::{Attempt, DEPTH, Driver, Request};

#[derive(Default)]
pub struct ThreadDriver {
    /// Started on first use.
    helper: Option<(Sender<Request>, Receiver<Attempt>)>,
    /// Attempts made on the calling thread.
    finished: VecDeque<Attempt>,
}

fn spawn_helper() -> Option<(Sender<Request>, Receiver<Attempt>)> {
    let (requests, inbox) = bounded::<Request>(DEPTH);
    let (outbox, attempts) = bounded(DEPTH);
    let serve = move || inbox.iter().all(|request| outbox.send(request.attempt()).is_ok());
    thread::Builder::new().name("disk".into()).spawn(serve).ok()?;
    Some((requests, attempts))
}

impl Driver for ThreadDriver {
    fn start(&mut self, mut request: Request, awaited: bool) {
        if std::mem::take(&mut request.sync_trails) {
            request.sync = false;
        }
        if !awaited && self.helper.is_none() {
            self.helper = spawn_helper();
        }
        match &self.helper {
            Some((requests, _)) if !awaited => {
                requests.send(request).expect("the helper outlives its channel")
            }
            // Also when the host is out of threads: slower, with the same result.
            _ => self.finished.push_back(request.attempt()),
        }
    }

    fn reap(&mut self, wait: bool) -> Option<Attempt> {
        self.finished.pop_front().or_else(|| {
            let (_, attempts) = self.helper.as_ref()?;
            if wait { attempts.recv().ok() } else { attempts.try_recv().ok() }
        })
    }
}
