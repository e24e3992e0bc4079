//! Runs commands against the keyspace, for clients, logs and primaries alike.
//!
//! It is told which commands exist, and knows of no service. The folders hold plain state.

pub mod acl;
mod admission;
mod blocking;
mod budget;
pub mod clients;
mod context;
mod data;
mod eviction;
mod executor;
mod feed;
mod gate;
mod handlers;
mod invalidation;
pub mod monitoring;
mod outbox;
mod permission;
pub mod pubsub;
mod replay;
mod request;
mod script_flags;
mod session;
mod slack;
mod standing;
mod state;
mod suspension;
pub mod table;
mod tracking;
mod upkeep;
mod victims;

pub use blocking::ROLE_CHANGED;
pub use budget::Allowance;
pub use context::{Context, Host, NoHost};
pub use data::{Block, DataContext};
pub use eviction::Space;
pub use executor::{Executor, Step};
pub use feed::Feed;
pub use gate::HoldGuard;
pub use handlers::{Admin, Commands, DataHandler, SessionHandler};
pub use outbox::Message;
pub use replay::Replayer;
pub use request::Request;
pub use session::{LongValue, Nesting, Origin, Replies, Session, Transaction};
pub use slack::{Slack, purge_if_pressed};
pub use state::{Engine, Standstill};
pub use suspension::{Parked, Suspension};
pub use tracking::Choice;
