//! What the simulation needs to know of the log's insides, to stand in for its threads.

pub use super::catalog::write_synced;
pub use super::replay::LoadError;
pub use super::tuning::UNSYNCED_BYTES_MAX;
use super::{Aof, Mode, Recovered};
use crate::config::AppendFsync;

pub struct Probe {
    pub is_on: bool,
    pub is_off: bool,
    pub policy: AppendFsync,
    /// The log's files are all that they should be.
    pub is_mended: bool,
    pub is_recovering: bool,
    /// A rewrite's commit would block.
    pub awaits_switch: bool,
    pub is_flushed: bool,
    pub unsynced_bytes: u64,
}

impl Aof {
    pub fn probe(&self) -> Probe {
        let control = self.control.lock();
        let is_unmended = matches!(control.recovered, Some(Recovered::Unmended(..)));
        Probe {
            is_on: control.mode == Mode::On,
            is_off: control.mode == Mode::Off,
            policy: self.policy(&self.settings.get()),
            is_mended: !is_unmended && !control.is_mending && control.loss.is_none(),
            is_recovering: control.is_recovering,
            awaits_switch: control.is_switch_pending() && control.disk_error.is_none(),
            is_flushed: control.flushes_done == control.flushes_wanted,
            unsynced_bytes: control.stats.unsynced_bytes,
        }
    }

    /// As [`Aof::flush`], without the wait.
    pub fn ask_for_flush(&self) {
        self.control.lock().flushes_wanted += 1;
    }
}
