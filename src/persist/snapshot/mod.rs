//! Snapshots of the keyspace: taking one, writing it out, and the jobs that do so.

mod annotate;
mod backlog;
mod encoding;
mod epoch;
mod files;
mod fork;
mod jobs;
pub mod load;
mod progress;
mod spill;
mod stream;
#[cfg(test)]
mod tests;

pub use jobs::{
    Job, Kind, Persistence, abort_shutdown, after_flushall, reload_aof, reload_rdb, restart_log,
    rewrite_in_background, save_in_background, save_now, settings_changed, shut_down, start,
    watch_signals, write_info,
};
pub use progress::{Loading, Progress};
pub use stream::{Plan, Snapshot, Step};
