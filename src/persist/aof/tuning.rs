//! Every size, interval and method that decides how fast the log is written.
//!
//! Unit tests get tiny sizes, so that the simulation crosses each limit with little data.

use std::time::Duration;

const fn size(bytes: usize, under_test: usize) -> usize {
    if cfg!(test) { under_test } else { bytes }
}

/// The unit in which unsynced bytes are kept, and the longest single write.
pub const SEGMENT_BYTES: usize = size(1 << 20, 4096);
/// Enough for most batches, and well inside the default memlock limit of 8 MiB.
pub const REGISTERED_SEGMENTS: usize = 2;
/// Emptied segments kept for reuse while the log is busy.
pub const SPARE_SEGMENTS_MAX: usize = 16;
/// No more is taken from the journal while this much awaits a sync.
pub const UNSYNCED_BYTES_MAX: u64 = size(64 << 20, 12_000) as u64;

/// A batch up to this size, which follows the last within this time, is stored with plain calls.
/// Someone is waiting for each in turn, and the ring's passes between threads would slow them.
pub const PLAIN_BYTES_MAX: u64 = size(16 << 10, 300) as u64;
pub const PLAIN_GAP_MAX: Duration = Duration::from_micros(150);
/// `always`: the ring passes it on twice, for the write and for the sync.
pub const PLAIN_SYNCED_GAP_MAX: Duration = Duration::from_micros(500);

/// Write past the page cache where the file system can: every batch under `always`.
pub const DIRECT_WRITES: bool = true;
/// `always`: filler written ahead of the log, so that a sync has no metadata to commit.
pub const PREPARED_BYTES: usize = size(1 << 20, 4096);
/// `always`: no space is prepared for larger batches, where it would only double the bytes written.
pub const PREPARED_BATCH_BYTES_MAX: u64 = size(64 << 10, 1000) as u64;

/// `everysec` and `no`: a batch this large is written past the page cache too...
pub const BYPASS_BYTES_MIN: u64 = size(512 << 10, 4096) as u64;
/// ...until such writes lag this far behind this speed, which pauses them.
pub const BYPASS_LAG_MAX: Duration = Duration::from_millis(50);
pub const BYPASS_BYTES_PER_SECOND_MIN: f64 = 400e6;
pub const BYPASS_PAUSE: Duration = Duration::from_secs(10);

/// `everysec`: a sync starts when the oldest unsynced write is this old...
pub const SYNC_AGE: Duration = Duration::from_millis(250);
/// ...or this old, if there is a write to link it behind...
pub const LINKED_SYNC_AGE: Duration = Duration::from_millis(200);
/// ...or when this much is unsynced.
pub const SYNC_BYTES: u64 = size(8 << 20, 6000) as u64;
/// `everysec`: replies wait while an unsynced write is this old. The rest of the promised second
/// is for a released reply to reach its client.
pub const UNSYNCED_AGE_MAX: Duration = Duration::from_millis(900);
/// `no`: only a sync shows that bytes are stored and their copy can go, so there is one this often.
pub const LAZY_SYNC_BYTES: u64 = UNSYNCED_BYTES_MAX / 2;

/// The space kept ahead of the log is this many times the last batch, within these bounds.
pub const RESERVE_BATCHES: u64 = 32;
pub const RESERVE_BYTES_MIN: u64 = size(8 << 20, 40_000) as u64;
pub const RESERVE_BYTES_MAX: u64 = size(64 << 20, 200_000) as u64;
pub const RESERVE_BYTES_PER_LANE: u64 = size(2 << 20, 10_000) as u64;
/// A disk that has no room for a write up to this size counts as full for all.
pub const ORDINARY_WRITE_BYTES: u64 = size(1 << 20, 2000) as u64;
/// How often the log's files are looked for under their names.
pub const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// A running sync is polled at a quarter of its age, within these bounds, and at every batch.
pub const SYNC_POLL_MIN: Duration = Duration::from_micros(200);
pub const SYNC_POLL_MAX: Duration = Duration::from_millis(20);
pub const RETRY_INTERVAL: Duration = Duration::from_millis(200);
pub const IDLE_INTERVAL: Duration = Duration::from_millis(100);

/// How much a reader asks of the disk at once. It stays in the CPU's cache until it is replayed.
pub const READ_BYTES: usize = size(512 << 10, 700);
