//! Clients that write and read at a gentle pace, through errors, until their server is gone.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;

use super::history::History;
use crate::ledger::{self, Counts, Outcome, Values, WRITERS};
use crate::promises::Acknowledgement;
use crate::support::{Client, Server};

const READ_PAUSE: Duration = Duration::from_millis(15);

pub struct Load(Vec<JoinHandle<()>>);

impl Load {
    pub fn start(
        server: &Server,
        values: Values,
        counts: Counts,
        history: &Arc<Mutex<History>>,
        rng: &mut Rng,
    ) -> Load {
        let spawn_writer = |writer: usize| {
            let (client, history, rng) = (server.client(), history.clone(), rng.fork());
            thread::spawn(move || write(client, values, writer, counts[writer] + 1, &history, rng))
        };
        let mut threads: Vec<_> = (0..WRITERS).map(spawn_writer).collect();
        let (client, history) = (server.client(), history.clone());
        threads.push(thread::spawn(move || read(client, &history)));
        Load(threads)
    }

    /// The server must have exited.
    pub fn finish(self) {
        for thread in self.0 {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    }
}

/// An error is taken at its word, so the next audit fails if a refused transaction ran after all.
/// Nothing is pipelined, since one that ran after a refused one would leave a gap in the numbers.
fn write(
    mut client: Client,
    values: Values,
    writer: usize,
    mut number: u64,
    history: &Mutex<History>,
    mut rng: Rng,
) {
    let pause_ms_max = if matches!(values, Values::Large) { 120 } else { 50 };
    loop {
        let sent_at = Instant::now();
        let Ok(outcomes) = ledger::commit(&mut client, values, writer, number..number + 1) else {
            return;
        };
        match outcomes[0] {
            Outcome::Acknowledged(ticket) => {
                let reply = Acknowledgement { at: Instant::now(), number, ticket };
                history.lock().acknowledge(writer, sent_at, reply);
                number += 1;
            }
            Outcome::Unknown => number += 1,
            Outcome::Refused => {}
        }
        thread::sleep(Duration::from_millis(rng.u64(..pause_ms_max)));
    }
}

fn read(mut client: Client, history: &Mutex<History>) {
    loop {
        match ledger::read_counts(&mut client) {
            Ok(counts) => history.lock().observe(counts),
            // An error reply, which shows nothing.
            Err(error) if error.kind() == io::ErrorKind::Other => {}
            Err(_) => return,
        }
        thread::sleep(READ_PAUSE);
    }
}
