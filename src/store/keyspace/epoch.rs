//! The cut of a fork-free snapshot: every table enters a new epoch.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::capture::{Capture, SnapshotSink};
use super::hash::ShardSet;
use super::view::View;

impl View<'_> {
    /// Makes this instant the cut of a snapshot, in time that does not depend on the number of
    /// keys. All shards must be locked, and the last snapshot ended.
    pub fn begin_snapshot(&mut self, sink: &Arc<dyn SnapshotSink>) {
        let (keyspace, now_ms) = (self.locked.keyspace(), self.now_ms);
        let epoch = keyspace.last_epoch.fetch_add(1, Relaxed) + 1;
        for shard in self.all_shards_mut() {
            assert!(shard.capture.is_none(), "snapshots do not overlap");
            shard.tables.iter_mut().for_each(|table| table.begin_epoch(epoch));
            shard.cut_ms = now_ms;
            shard.capture = Some(Box::new(Capture::new(sink, keyspace.databases)));
        }
        keyspace.unwalked.store(ShardSet::ALL.0, Release);
    }
}
