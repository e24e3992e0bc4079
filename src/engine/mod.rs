//! Runs commands against the keyspace, for clients, logs and primaries alike.

pub mod acl;
mod admission;
pub mod args;
mod blocking;
mod command;
mod context;
mod error;
mod eviction;
mod executor;
mod gate;
pub mod monitoring;
pub mod pubsub;
mod registry;
mod replay;
mod session;
mod suspension;

pub use blocking::{Block, Waiter};
pub use command::{Access, Categories, Command, Flags, KeySpec, Scope};
pub use context::{Context, Host, Nesting, NoHost};
pub use error::{CommandResult, Error};
pub use executor::{Executor, Request, Step};
pub use gate::{Gate, HoldGuard};
pub use registry::{Registered, Registry, Unresolved, all_commands};
pub use replay::Replayer;
pub use session::{Origin, Replies, Session, Transaction};
pub use suspension::{Condition, Parked, Suspension};

/// A command's arguments, its name first.
pub type Args<'a> = &'a [&'a [u8]];
