//! The one seam for whatever follows the log: replicas, an archive, a group.

use crate::store::journal::Cut;

/// The log thread calls these in order, whether or not the AOF is on, so none may block.
pub trait Follower: Send + Sync {
    /// A batch has been taken from the journal. It is not stored yet.
    fn take(&self, cut: &Cut);

    /// The last batch that may be released, as far as this follower is concerned. One that holds a
    /// batch back kicks the journal when it no longer does.
    fn releasable(&self) -> u64 {
        u64::MAX
    }

    /// The journal has released more, or reports more as synced.
    fn progressed(&self);
}
