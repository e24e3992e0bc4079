//! Atomic units that no client asked for: expiry, tidying, and the work of services.

use std::sync::Arc;

use super::executor::{expiry_rule, lock_with_waiters};
use super::{Admin, Context, Engine, Executor, NoHost, Origin, Session};
use crate::base::clock;
use crate::codec::resp::Reply;
use crate::store::keyspace::{Expiry, ShardSet, View};

impl Executor {
    /// Runs `work` as one atomic unit that belongs to no client. `None` if a script is busy.
    pub fn atomically<R>(
        &mut self,
        shards: ShardSet,
        work: impl FnOnce(&mut Context) -> R,
    ) -> Option<R> {
        let Executor { engine, admin, config, effects, lane, .. } = self;
        let (mut session, mut reply) =
            (Session::new(Arc::clone(&engine.own_client), Origin::Client), Reply::default());
        let mut host = NoHost;
        let mut db = View::new(
            lock_with_waiters(engine, shards, |_| true, &mut false)?,
            &engine.journal,
            config,
            effects,
            clock::unix_ms(),
        );
        db.expiry = expiry_rule(engine, Origin::Client, db.now_ms);
        let mut cx =
            Context::new((engine, admin), config, db, &mut reply, &mut session, &mut host, *lane);
        let result = work(&mut cx);
        cx.finish(None);
        self.recorded = cx.db.recording;
        Some(result)
    }

    /// Does a slice of active expiry. Returns how much was due; `None` if there is no more to do.
    pub fn expire_slice(&mut self, shard: usize) -> Option<usize> {
        let lane = self.lane;
        let engine = &self.engine;
        if engine.standing.is_loading()
            || !engine.standing.expires_actively()
            || engine.journal.is_congested(lane)
        {
            return None;
        }
        let was_recorded = self.recorded;
        let due = self.atomically(ShardSet::only(shard), |cx| {
            if cx.db.snapshot_is_behind() || cx.engine.gate.stops_writes(cx.db.now_ms) {
                return None;
            }
            cx.db.expire_own_slice(shard, lane).or_else(|| {
                (cx.db.expiry == Expiry::Delete).then(|| cx.db.expire_slice(shard, lane))?
            })
        });
        self.recorded = was_recorded || matches!(due, Some(Some(1..)));
        due?
    }

    /// Releases what a session holds in the server.
    pub fn end_session(&mut self, session: &mut Session) {
        session.unwatch();
        self.stale_interests.append(&mut session.stale_interests);
        self.remove_stale_interests();
        self.engine.pubsub.forget(&session.client, &mut session.subscriptions);
        self.engine.monitoring.monitors.remove(&session.client);
        self.engine.stop_tracking(session);
        session.client.set_listening(|listening| listening.is_over = true);
    }

    /// Stops early if a script is busy; a later call does the rest.
    pub fn remove_stale_interests(&mut self) {
        while let Some((key, who)) = self.stale_interests.last()
            && let Some(locked) = self.engine.keyspace.lock(ShardSet::of_key(&key.key))
        {
            View::new(locked, &self.engine.journal, &self.config, &mut self.effects, 0)
                .remove_interest(key, who);
            self.stale_interests.pop();
        }
    }
}

impl Engine {
    /// Runs `work` with every shard locked. Not for workers: it outwaits a busy script.
    pub fn atomically<R>(self: &Arc<Self>, work: impl FnOnce(&mut Context) -> R) -> R {
        let mut executor = Executor::new(self, &Admin::default(), self.journal.shared_lane());
        let mut work = Some(work);
        loop {
            if let Some(Some(result)) =
                executor.atomically(ShardSet::ALL, |cx| work.take().map(|work| work(cx)))
            {
                executor.kick_log();
                return result;
            }
            std::thread::sleep(std::time::Duration::from_millis(1));
            executor.refresh();
        }
    }
}
