//! What operators can see of the server: counters, the slow log, latency events and MONITOR.

mod stats;

pub use stats::{LaneStats, Stats};

use crate::engine::{Args, Context, Registered};
use crate::server::Client;

#[derive(Default)]
pub struct Monitoring {}

impl Monitoring {
    /// Called after every command, so it has to cost next to nothing when nothing is switched on.
    #[inline]
    pub fn observe(
        &self,
        _cx: &Context,
        _command: &'static Registered,
        _args: Args,
        _duration_us: u64,
    ) {
    }

    pub fn forget(&self, _client: &Client) {}

    /// Worker 0 calls this every 100 ms.
    pub fn tick(&self, _server: &crate::server::Server) {}
}
