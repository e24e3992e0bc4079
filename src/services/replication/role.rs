//! Becoming a replica or a primary, and what a role does by the clock.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::upstream::Upstream;
use super::{Replication, STOP, State, resume};
use crate::base::new_id;
use crate::config::{Config, Primary};
use crate::engine::clients::{Unblock, Waiting};
use crate::engine::{Admin, Context};
use crate::persist::snapshot::load::Loaded;

const TICK: Duration = Duration::from_millis(100);

impl Replication {
    /// REPLICAOF. All shards are locked; the change of role takes effect with this unit's commit.
    pub fn follow(self: &Arc<Self>, cx: &mut Context, primary: Option<Primary>) {
        self.follow_with(cx, cx.admin, primary);
    }

    /// For a unit that belongs to no client, and so has no `admin` of its own.
    pub(super) fn follow_with(
        self: &Arc<Self>,
        cx: &mut Context,
        admin: &Admin,
        primary: Option<Primary>,
    ) {
        self.engine.settings.update(|config| config.replicaof.clone_from(&primary));
        crate::host::follow_config(&self.engine.settings.get());
        let (link_owner, admin) = (Arc::clone(self), admin.clone());
        cx.after_commit(move |_, _| switch_role(&link_owner, &admin, primary, 0));
    }

    /// Whether this server is following `primary` already, or trying to.
    pub fn is_following(&self, primary: &Primary) -> bool {
        self.state
            .lock()
            .upstream
            .as_ref()
            .is_some_and(|link| link.primary == *primary && !link.has_failed())
    }

    /// Runs after loading. `dump` describes the RDB that the data came from, if one did.
    pub fn start(self: &Arc<Self>, admin: &Admin, dump: &Loaded) -> io::Result<()> {
        let position = resume::take_position(self, dump)?;
        if let Some(primary) = self.engine.settings.get().replicaof.clone() {
            if let Some(position) = &position {
                self.state.lock().history.restart(position.id.clone(), position.offset);
            }
            switch_role(self, admin, Some(primary), position.map_or(0, |position| position.db));
        }
        let replication = Arc::clone(self);
        let keep_time = move || loop {
            std::thread::sleep(TICK);
            tick(&replication);
        };
        crate::base::threads::spawn("replication", keep_time).map(drop)
    }
}

/// All shards must be locked, or no command have run yet. `db` is where the stream left off.
fn switch_role(
    replication: &Arc<Replication>,
    admin: &Admin,
    primary: Option<Primary>,
    mut db: usize,
) {
    let state = &mut *replication.state.lock();
    let mut complete_after = 0;
    if let Some(old) = state.upstream.take() {
        (db, complete_after) = (old.cancel(&mut state.history), old.complete_after);
    } else if primary.is_none() {
        return;
    } else if state.last_marker != STOP.id {
        complete_after = replication.mark_stop();
    }
    // A snapshot under way was cut for the old role.
    state
        .replicas
        .iter()
        .filter(|replica| replica.is_syncing())
        .for_each(|replica| replica.drop_link());
    replication.has_stream.store(true, SeqCst);
    if let Some(primary) = primary {
        log::info!("Now a replica of {}:{}", primary.host.escape_debug(), primary.port);
        state.upstream = Some(Upstream::start(replication, admin, primary, db, complete_after));
        // A blocked pop must not take what the primary pushes.
        let blocked = replication
            .engine
            .clients
            .all()
            .into_iter()
            .filter(|client| client.status.lock().waiting == Waiting::Blocked);
        blocked.for_each(|client| client.unblock(Unblock::RoleChange));
    } else {
        replication.engine.standing.set_feed(None);
        state.history.rename(new_id());
        // They come back at once, and learn the new id without a full sync.
        state.drop_replicas();
        replication.mark_start(state);
        log::info!("Now a primary, with the replication id {}", state.history.id);
    }
}

fn tick(replication: &Arc<Replication>) {
    let config = replication.engine.settings.get();
    let mut state = replication.state.lock();
    state.enforce_limits(&config);
    replication.engine.standing.set_good_replicas(state.count_good_replicas(&config));
    if !state.replicas.is_empty() {
        state.had_replicas = Instant::now();
        // A failover waits for the stream's end, which therefore has to stay where it is.
        if state.pinged.elapsed().as_secs() >= config.repl_ping_replica_period
            && state.failover.is_none()
        {
            state.pinged = Instant::now();
            drop(state);
            replication.send_aside(&[b"PING"]);
        }
    } else if state.is_backlog_due(&config) {
        drop(state);
        replication.engine.atomically(|_| {
            let mut state = replication.state.lock();
            if state.is_backlog_due(&config) {
                log::info!(
                    "Replication backlog freed after {} seconds without replicas",
                    config.repl_backlog_ttl
                );
                replication.mark_stop();
                state.is_feeding = false;
                state.history.disown();
            }
        });
    }
}

impl State {
    fn is_backlog_due(&self, config: &Config) -> bool {
        let is_unused = self.is_feeding && self.upstream.is_none() && self.replicas.is_empty();
        is_unused && (1..=self.had_replicas.elapsed().as_secs()).contains(&config.repl_backlog_ttl)
    }
}
