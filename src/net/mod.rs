//! Connections and the workers that serve them. What a command does is the engine's business.

mod connection;
mod crew;
mod driver;
mod gathering;
mod housekeeping;
mod limits;
mod listen;
mod output;
mod pacing;
mod pinning;
mod pipeline;
mod polling;
mod slot;
mod spawn;
mod tls;
mod upload;
mod waits;
mod worker;

pub use driver::probe_uring;
pub use listen::Listener;
pub use spawn::spawn_workers;
