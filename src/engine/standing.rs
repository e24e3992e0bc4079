//! What the server is able to do just now. Services write it, and every command reads it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arc_swap::ArcSwapOption;

use super::Feed;
use super::table::{CommandResult, Error};
use crate::config::Config;

const SAVES_FAILING: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error \
     option). Please check the Redis logs for details about the RDB error.",
);

#[derive(Default)]
pub struct Standing {
    loading: AtomicBool,
    expiry_stopped: AtomicBool,
    saves_failing: AtomicBool,
    is_replica: AtomicBool,
    handing_over: AtomicBool,
    feed: ArcSwapOption<Feed>,
    good_replicas: AtomicUsize,
}

impl Standing {
    pub(super) fn new(config: &Config) -> Self {
        Standing { is_replica: config.replicaof.is_some().into(), ..Standing::default() }
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(SeqCst)
    }

    /// While this is set, clients get LOADING, and nothing expires or is evicted.
    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, SeqCst);
    }

    pub fn expires_actively(&self) -> bool {
        !self.expiry_stopped.load(SeqCst)
    }

    pub fn set_active_expiry(&self, on: bool) {
        self.expiry_stopped.store(!on, SeqCst);
    }

    #[inline]
    pub fn are_saves_failing(&self) -> bool {
        self.saves_failing.load(Relaxed)
    }

    pub fn set_saves_failing(&self, failing: bool) {
        self.saves_failing.store(failing, Relaxed);
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.is_replica.load(SeqCst)
    }

    /// Makes this a replica of `feed`, or a primary. All shards must be locked.
    pub fn set_feed(&self, feed: Option<Arc<Feed>>) {
        self.is_replica.store(feed.is_some(), SeqCst);
        self.feed.store(feed);
    }

    /// Whether FAILOVER has made this a replica, and its target has yet to agree.
    pub fn is_handing_over(&self) -> bool {
        self.handing_over.load(SeqCst)
    }

    pub fn set_handing_over(&self, handing_over: bool) {
        self.handing_over.store(handing_over, SeqCst);
    }

    pub fn is_link_down(&self) -> bool {
        self.is_replica() && !self.feed.load().as_ref().is_some_and(|feed| feed.is_flowing())
    }

    pub fn set_good_replicas(&self, count: usize) {
        self.good_replicas.store(count, SeqCst);
    }

    #[inline]
    pub fn check_saves(&self, config: &Config) -> CommandResult {
        let is_stopped = self.are_saves_failing()
            && config.stop_writes_on_bgsave_error
            && !config.save.is_empty();
        if is_stopped { Err(SAVES_FAILING) } else { Ok(()) }
    }

    /// Fails if this server's role does not let a client write.
    #[inline]
    pub fn check_role(&self, config: &Config) -> CommandResult {
        if self.is_replica() {
            if config.replica_read_only {
                return Err(Error::fixed("READONLY You can't write against a read only replica."));
            }
        } else if config.min_replicas_max_lag != 0
            && self.good_replicas.load(SeqCst) < config.min_replicas_to_write
        {
            return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }

    #[inline]
    pub fn check_fresh(&self, config: &Config) -> CommandResult {
        if !config.replica_serve_stale_data && self.is_link_down() {
            return Err(Error::fixed(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        Ok(())
    }
}
