//! What the workers share besides the engine.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use socket2::Socket;

use crate::base::mailbox::Mailbox;
use crate::engine::clients::Address;
use crate::engine::{Admin, Engine};
use crate::host::tls::LiveConfig;

/// A connection on its way to a worker.
pub struct Accepted {
    pub socket: Socket,
    pub address: Address,
    pub is_tls: bool,
}

/// The way to one worker. `maxclients` bounds its mail.
pub struct Door {
    pub arrivals: Mailbox<Accepted>,
    /// The connections that this worker has or is being sent.
    pub load: AtomicUsize,
}

pub struct Crew {
    pub engine: Arc<Engine>,
    pub admin: Admin,
    pub tls: Arc<LiveConfig>,
    pub doors: Vec<Door>,
}

impl Crew {
    pub fn new(engine: &Arc<Engine>, admin: &Admin, tls: &Arc<LiveConfig>) -> Self {
        let door = |doorbell| Door { arrivals: Mailbox::new(doorbell), load: AtomicUsize::new(0) };
        let doors = engine.workers.iter().map(door).collect();
        Crew { engine: Arc::clone(engine), admin: admin.clone(), tls: Arc::clone(tls), doors }
    }

    pub fn connection_count(&self) -> usize {
        self.doors.iter().map(|door| door.load.load(Relaxed)).sum()
    }

    /// Sends a connection to the worker that has the fewest.
    pub fn assign(&self, accepted: Accepted) {
        if let Some(door) = self.doors.iter().min_by_key(|door| door.load.load(Relaxed)) {
            door.load.fetch_add(1, Relaxed);
            door.arrivals.send(accepted);
        }
    }
}
