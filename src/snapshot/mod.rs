//! Snapshots of the keyspace: taking one, writing it out, and the jobs that do so.

mod backlog;
mod encoding;
mod epoch;
mod fork;
pub mod load;
mod progress;
mod spill;
mod stream;

pub use progress::{Loading, Progress};
pub use stream::{Plan, Snapshot, Step};
