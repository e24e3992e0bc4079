//! FAILOVER: a primary stops its writes, waits for a replica to have them all, and swaps roles with it.
//!
//! It becomes a replica first, and its PSYNC then promotes the other, so there are never two primaries.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::downstream::Downstream;
use super::{Replication, State};
use crate::config::Primary;
use crate::engine::table::{CommandResult, Error};
use crate::engine::{Admin, Context, HoldGuard};

const POLL_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct FailoverOrder {
    /// Without one, the first replica that has every write.
    pub target: Option<Primary>,
    pub deadline: Option<Instant>,
    /// At the deadline, go on instead of giving up.
    pub is_forced: bool,
}

pub(super) struct Failover {
    /// Its address tells this failover from a later one.
    order: Arc<FailoverOrder>,
    /// Whether this server is a replica already.
    has_stepped_down: bool,
    _writes: HoldGuard,
}

fn address(replica: &Downstream) -> Primary {
    Primary { host: replica.host(), port: replica.hello.port }
}

impl State {
    pub(super) fn failover_phase(&self) -> &'static str {
        match &self.failover {
            None => "no-failover",
            Some(Failover { has_stepped_down: false, .. }) => "waiting-for-sync",
            Some(_) => "failover-in-progress",
        }
    }

    pub(super) fn is_handing_over(&self) -> bool {
        self.failover.as_ref().is_some_and(|failover| failover.has_stepped_down)
    }

    fn check_failover(&self, order: &FailoverOrder) -> Result<(), &'static str> {
        if self.failover.is_some() {
            return Err("FAILOVER already in progress.");
        } else if self.upstream.is_some() {
            return Err("FAILOVER is not valid when server is a replica.");
        } else if self.replicas.is_empty() {
            return Err("FAILOVER requires connected replicas.");
        } else if order.is_forced && (order.deadline.is_none() || order.target.is_none()) {
            return Err(
                "FAILOVER with force option requires both a timeout and target HOST and IP.",
            );
        }
        let Some(target) = &order.target else { return Ok(()) };
        let replica = self.replicas.iter().find(|replica| address(replica) == *target);
        let replica = replica.ok_or("FAILOVER target HOST and PORT is not a replica.")?;
        replica.ack().map(drop).ok_or("FAILOVER target replica is not online.")
    }

    fn follows_order(&self, order: &Arc<FailoverOrder>) -> bool {
        self.failover.as_ref().is_some_and(|failover| Arc::ptr_eq(&failover.order, order))
    }

    /// A replica that has the whole stream, once that holds `batch`.
    fn successor(&self, order: &FailoverOrder, batch: u64) -> Option<Primary> {
        self.history.offset_of(batch).filter(|_| self.asides.is_empty())?;
        let has_all = |replica: &&Arc<Downstream>| {
            replica.ack().is_some_and(|ack| ack.offset >= self.history.end())
        };
        let mut candidates = self.replicas.iter().filter(has_all).map(|replica| address(replica));
        candidates
            .find(|it| it.port != 0 && order.target.as_ref().is_none_or(|target| target == it))
    }
}

impl Replication {
    pub fn is_failing_over(&self) -> bool {
        self.state.lock().failover.is_some()
    }

    /// All shards are locked, so no write follows those of this unit.
    pub fn start_failover(self: &Arc<Self>, cx: &Context, order: FailoverOrder) -> CommandResult {
        let mut state = self.state.lock();
        state.check_failover(&order).map_err(Error::new)?;
        let order = Arc::new(order);
        let (replication, admin, own_order) = (Arc::clone(self), cx.admin.clone(), order.clone());
        crate::base::threads::spawn("failover", move || replication.fail_over(&admin, &own_order))
            .map_err(|error| Error::no_thread(&error))?;
        let _writes = self.engine.gate.hold_writes();
        state.failover = Some(Failover { order, has_stepped_down: false, _writes });
        log::info!("FAILOVER requested: writes wait until a replica has caught up");
        Ok(())
    }

    /// FAILOVER ABORT. All shards are locked.
    pub fn abort_failover(self: &Arc<Self>, cx: &mut Context) -> CommandResult {
        let state = self.state.lock();
        let has_stepped_down = state.failover.as_ref().map(|failover| failover.has_stepped_down);
        drop(state);
        if has_stepped_down.ok_or(Error::fixed("ERR No failover in progress."))? {
            self.follow(cx, None);
        }
        self.end_failover_with(cx);
        log::info!("FAILOVER aborted");
        Ok(())
    }

    /// Whether a PSYNC FAILOVER comes from the primary of this server's stream. It may be a repeat,
    /// after the answer to one that promoted this server was lost.
    pub fn accepts_promotion(&self, id: &[u8]) -> bool {
        let state = self.state.lock();
        let previous = state.history.previous.as_ref().filter(|_| state.upstream.is_none());
        state.history.id.as_bytes() == id || previous.is_some_and(|(old, _)| old.as_bytes() == id)
    }

    /// Lets the held writes go on, after any change of role that this unit has asked for.
    pub(super) fn end_failover_with(self: &Arc<Self>, cx: &mut Context) {
        let replication = Arc::clone(self);
        cx.after_commit(move |_, _| replication.end_failover(&mut replication.state.lock()));
    }

    fn end_failover(&self, state: &mut State) {
        state.failover = None;
        self.engine.standing.set_handing_over(false);
        self.engine.wake_workers();
    }

    fn fail_over(self: &Arc<Self>, admin: &Admin, order: &Arc<FailoverOrder>) {
        // The command's own unit has committed once its shards can be locked.
        let batch = self.engine.atomically(|_| self.engine.journal.last_batch());
        self.send_aside(&[b"REPLCONF", b"GETACK", b"*"]);
        let successor = loop {
            let mut state = self.state.lock();
            let is_overdue = order.deadline.is_some_and(|deadline| deadline <= Instant::now());
            let forced = order.target.clone().filter(|_| is_overdue && order.is_forced);
            if !state.follows_order(order) {
                return;
            } else if let Some(successor) = state.successor(order, batch).or(forced) {
                break successor;
            } else if is_overdue {
                log::warn!("FAILOVER aborted: no replica caught up before the timeout");
                return self.end_failover(&mut state);
            }
            drop(state);
            std::thread::sleep(POLL_INTERVAL);
        };
        self.engine.atomically(|cx| {
            let mut state = self.state.lock();
            if state.follows_order(order) {
                state.failover.iter_mut().for_each(|failover| failover.has_stepped_down = true);
                drop(state);
                self.engine.standing.set_handing_over(true);
                self.follow_with(cx, admin, Some(successor));
            }
        });
    }
}
