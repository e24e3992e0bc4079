//! What operators can see of the server: counters, the command log, latency events and MONITOR.

mod command_log;
mod latency;
mod monitors;
mod stats;

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

pub use command_log::{CommandLog, Measure};
pub use latency::Latencies;
pub use monitors::{Monitors, monitor_line};
pub use stats::{CommandTotals, Counter, LaneStats, Stats};

/// Appends a `name:value` line of INFO for each pair.
macro_rules! fields {
    ($out:expr, $($name:ident: $value:expr),+ $(,)?) => {{
        $(let _ = write!($out, "{}:{}\r\n", stringify!($name), $value);)+
    }};
}
pub(crate) use fields;

#[derive(Default)]
pub struct CompactionFigures {
    pub is_running: AtomicBool,
    pub moved_blocks: AtomicU64,
}

pub struct Monitoring {
    pub compaction: CompactionFigures,
    pub command_log: CommandLog,
    pub latencies: Latencies,
    pub monitors: Monitors,
    pub started: Instant,
    /// Tells this process from the last one at the same address.
    pub run_id: String,
}

impl Default for Monitoring {
    fn default() -> Self {
        Monitoring {
            compaction: CompactionFigures::default(),
            command_log: CommandLog::default(),
            latencies: Latencies::default(),
            monitors: Monitors::default(),
            started: Instant::now(),
            run_id: crate::base::new_id(),
        }
    }
}
