//! Reads what is left of damaged files. `salvage` loads it, and the checks count it.

mod keys;
mod log;
mod plain;
mod rdb;
mod sectors;

pub use self::keys::{KeyFinder, SeenNames, selected_db};
pub use self::log::{LogGap, LogWalk, Piece};
pub use self::rdb::{DeclaredKeys, read_whole};
pub use self::sectors::{Forgiving, InMemory};
