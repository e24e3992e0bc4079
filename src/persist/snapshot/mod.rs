//! Snapshots of the keyspace: taking one, writing it out, and loading one.

mod annotate;
mod backlog;
mod encoding;
mod epoch;
mod files;
mod fork;
pub mod load;
mod plan;
mod progress;
mod spill;
mod stream;

pub use files::dump_path;
pub use plan::Plan;
pub use progress::{Loading, Progress};
pub use stream::{Snapshot, Step};
