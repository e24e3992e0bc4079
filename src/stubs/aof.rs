pub use crate::aof::{Aof, settings_changed, start};
