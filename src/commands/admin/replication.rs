//! Following a primary, serving replicas, and waiting for copies of a write.

use std::time::{Duration, Instant};

use super::prelude::*;
use crate::base::number::parse_i64;
use crate::codec::resp::Reply;
use crate::config::Primary;
use crate::engine::{Origin, Suspension};
use crate::services::replication::{FailoverOrder, Hello, Wanted};

const CHANGES_ROLE: &[F] = &[F::ADMIN, F::NOSCRIPT, F::STALE];
const NO_LOG: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
const FAILING_OVER: Error = Error::fixed("NOMASTERLINK Can't SYNC while failing over");
const SYNCS: &[F] = &[F::ADMIN, F::NOSCRIPT, F::NO_MULTI];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("replicaof", 3, replicaof, CHANGES_ROLE, &[]).all_shards(),
    Command::new("slaveof", 3, replicaof, CHANGES_ROLE, &[]).all_shards(),
    Command::new("replconf", -1, replconf, &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::ALLOW_BUSY], &[]),
    Command::new("sync", 1, |cx, services, _| hand_over(cx, services, Wanted::Snapshot), SYNCS, &[]),
    Command::new("psync", -3, psync, SYNCS, &[]).all_shards_if(|args| args.len() > 3),
    Command::new("failover", -1, failover, CHANGES_ROLE, &[]).all_shards(),
    Command::new("role", 1, role, &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST], &[C::ADMIN, C::DANGEROUS]),
    Command::new("wait", 3, wait, &[F::BLOCKING], &[C::CONNECTION]),
    Command::new("waitaof", 4, waitaof, &[F::BLOCKING], &[C::CONNECTION]),
];

/// Hosts end up in INFO, the log and the configuration file, so they are plain words.
fn host(arg: &[u8]) -> Result<String, Error> {
    let is_plain = arg.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte));
    let host = str::from_utf8(arg).ok().filter(|host| is_plain && (1..256).contains(&host.len()));
    host.map(String::from).ok_or(Error::fixed("ERR Invalid host name"))
}

fn port(arg: &[u8], message: &str) -> Result<u16, Error> {
    Ok(args::int_in_or(arg, 0..=u16::MAX.into(), message)? as u16)
}

fn replicaof(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    if cx.must_obey() {
        return Err(Error::new("Command is not valid when client is a replica."));
    } else if services.replication.is_failing_over() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    let primary = if is(args[1], "no") && is(args[2], "one") {
        None
    } else {
        Some(Primary { port: port(args[2], "Invalid master port")?, host: host(args[1])? })
    };
    if primary.as_ref().is_some_and(|primary| services.replication.is_following(primary)) {
        cx.reply.status("OK Already connected to specified master");
    } else {
        services.replication.follow(cx, primary);
        cx.reply.ok();
    }
    Ok(())
}

fn failover(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    if cx.must_obey() {
        return Err(Error::new("FAILOVER is for clients only"));
    } else if matches!(args[1..], [word] if is(word, "abort")) {
        return services.replication.abort_failover(cx).map(|()| cx.reply.ok());
    }
    let (mut order, mut options) = (FailoverOrder::default(), Options(&args[1..]));
    while !options.is_empty() {
        if order.deadline.is_none()
            && let Some(timeout_ms) = options.value("timeout")
        {
            let timeout_ms @ 1.. = args::int(timeout_ms)? else {
                return Err(Error::new("FAILOVER timeout must be greater than 0"));
            };
            let deadline = Instant::now().checked_add(Duration::from_millis(timeout_ms as u64));
            order.deadline = Some(deadline.ok_or(Error::NOT_INTEGER)?);
        } else if order.target.is_none()
            && let Some([name, number]) = options.values("to")
        {
            let port = port(number, "value is not an integer or out of range")?;
            order.target = Some(Primary { host: host(name)?, port });
        } else if !order.is_forced && options.flag("force") {
            order.is_forced = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    services.replication.start_failover(cx, order).map(|()| cx.reply.ok())
}

fn replconf(cx: &mut Context, _: &Arc<Services>, args: Args) -> CommandResult {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::SYNTAX) };
    let (origin, hello) = (cx.session.origin, cx.session.note::<Hello>());
    for &[option, value] in pairs {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => {
                hello.port = port(value, "value is not an integer or out of range")?
            }
            b"ip-address" => hello.host = Some(host(value)?),
            b"capa" => {
                hello.takes_eof_mark |= is(value, "eof");
                hello.takes_new_id |= is(value, "psync2");
            }
            b"rdb-only" => hello.rdb_only = args::int_in(value, 0..=1)? == 1,
            // These belong to a link, whose thread deals with them. Redis answers neither.
            b"ack" | b"getack" => return Ok(()),
            b"rdb-filter-only" => hello.keyless = Some(keeps_functions(value)?),
            // Only Valkey's replicas send this.
            b"version" => {
                let major = value.split(|&byte| byte == b'.').next().and_then(parse_i64);
                hello.is_valkey_9 = major.is_some_and(|major| major >= 9);
            }
            _ if origin == Origin::Primary => {}
            _ => return Err(Error::from_parts(&[b"ERR Unrecognized REPLCONF option: ", option])),
        }
    }
    cx.reply.ok();
    Ok(())
}

/// `filters` name what a snapshot is to keep, and only functions can be named.
fn keeps_functions(filters: &[u8]) -> Result<bool, Error> {
    let mut names = filters.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
    match names.clone().find(|name| !is(name, "functions")) {
        Some(name) => Err(Error::from_parts(&[b"ERR Unsupported rdb-filter-only option: ", name])),
        None => Ok(names.next().is_some()),
    }
}

fn psync(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    let offset = u64::try_from(args::int(args[2])?).ok().and_then(|next| next.checked_sub(1));
    let wanted = Wanted::Continuation { id: args[1].to_vec(), offset };
    if !args.get(3).is_some_and(|word| is(word, "failover")) || !cx.can_wait() {
        return hand_over(cx, services, wanted);
    } else if services.replication.is_failing_over() {
        return Err(FAILING_OVER);
    } else if !services.replication.accepts_promotion(args[1]) {
        return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
    }
    services.replication.follow(cx, None);
    leave_to_link(cx, services, wanted);
    Ok(())
}

fn hand_over(cx: &mut Context, services: &Arc<Services>, wanted: Wanted) -> CommandResult {
    if services.replication.is_failing_over() {
        return Err(FAILING_OVER);
    } else if cx.engine.standing.is_link_down() || !cx.can_wait() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    leave_to_link(cx, services, wanted);
    Ok(())
}

fn leave_to_link(cx: &mut Context, services: &Services, wanted: Wanted) {
    let replication = Arc::clone(&services.replication);
    cx.suspend(Suspension::Handoff(Box::new(move |stream, session| {
        replication.serve_replica(stream, session, wanted)
    })));
}

fn role(cx: &mut Context, services: &Arc<Services>, _: Args) -> CommandResult {
    services.replication.write_role(cx);
    Ok(())
}

/// Waits for copies of a client's writes, which end in `batch`.
struct Copies {
    batch: u64,
    replicas: i64,
    /// For WAITAOF, whether the local log has to be synced too.
    local: Option<bool>,
}

impl Copies {
    fn poll(&self, services: &Services, reply: &mut Reply, last_chance: bool) -> bool {
        if self.local == Some(true) && !services.engine.settings.get().appendonly {
            reply.error(NO_LOG.text());
            return true;
        }
        let (received, stored) = services.replication.acknowledgements(self.batch);
        let replicas = if self.local.is_some() { stored } else { received };
        let is_synced = self.local.is_some()
            && services.engine.settings.get().appendonly
            && !services.aof.status().needs_base
            && services.engine.journal.synced() >= self.batch;
        let is_over = last_chance
            || (replicas as i64 >= self.replicas && (is_synced || self.local != Some(true)));
        if is_over && self.local.is_some() {
            reply.array(2);
            reply.flag(is_synced);
        }
        if is_over {
            reply.count(replicas);
        }
        is_over
    }
}

fn wait_for(
    cx: &mut Context,
    services: &Arc<Services>,
    replicas: &[u8],
    timeout: &[u8],
    local: Option<bool>,
) -> CommandResult {
    let copies = Copies { batch: cx.session.last_batch, replicas: args::int(replicas)?, local };
    let deadline_ms = args::deadline_from_ms(timeout, cx.db.now_ms)?;
    let must_answer = !cx.can_wait();
    if !copies.poll(services, cx.reply, must_answer) {
        if local == Some(true) {
            cx.engine.journal.request_sync(copies.batch);
        }
        if copies.replicas > 0 {
            services.replication.send_aside(&[b"REPLCONF", b"GETACK", b"*"]);
        }
        let services = Arc::clone(services);
        let condition = Box::new(move |reply: &mut Reply, last_chance| {
            copies.poll(&services, reply, last_chance)
        });
        cx.suspend(Suspension::Polled { condition, deadline_ms });
    }
    Ok(())
}

fn check_primary(cx: &Context, command: &str, detail: &str) -> CommandResult {
    let error = || {
        Error::new(format!(
            "{command} cannot be used with replica instances. Please also note that {detail} are just local and are not propagated."
        ))
    };
    (!cx.engine.standing.is_replica()).then_some(()).ok_or_else(error)
}

fn wait(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    check_primary(
        cx,
        "WAIT",
        "since Redis 4.0 if a replica is configured to be writable (which is not the default) writes to replicas",
    )?;
    wait_for(cx, services, args[1], args[2], None)
}

fn waitaof(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    let local = args::int_in(args[1], 0..=1)? == 1;
    args::count(args[2])?;
    check_primary(cx, "WAITAOF", "writes to replicas")?;
    if local && !cx.config.appendonly {
        return Err(NO_LOG);
    }
    wait_for(cx, services, args[2], args[3], Some(local))
}
