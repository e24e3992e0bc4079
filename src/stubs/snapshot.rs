pub use crate::snapshot::{Persistence, after_flushall, settings_changed, start, write_info};
