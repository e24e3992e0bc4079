//! The subcommands of CLIENT for client-side caching.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::prelude::*;
use crate::engine::Choice;
use crate::engine::clients::Redirect;

type Prefixes = BTreeSet<Box<[u8]>>;

#[derive(Default)]
struct Request<'a> {
    redirect: Option<Redirect>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Request<'a> {
    fn parse(cx: &Context, args: Args<'a>) -> Result<Self, Error> {
        let (mut request, mut options) = (Request::default(), Options(args));
        while !options.is_empty() {
            if let Some(id) = options.value("redirect") {
                if request.redirect.is_some() {
                    return Err(Error::new("A client can only redirect to a single other client"));
                }
                let id = args::int(id)? as u64;
                let missing = || Error::new("The client ID you want redirect to does not exist");
                let client = Arc::downgrade(&cx.engine.clients.get(id).ok_or_else(missing)?);
                request.redirect = Some(Redirect { id, client });
            } else if let Some(prefix) = options.value("prefix") {
                request.prefixes.push(prefix);
            } else if options.flag("bcast") {
                request.broadcast = true;
            } else if options.flag("optin") {
                request.opt_in = true;
            } else if options.flag("optout") {
                request.opt_out = true;
            } else if options.flag("noloop") {
                request.no_loop = true;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(request)
    }

    fn choice(&self) -> Choice {
        match (self.opt_in, self.opt_out) {
            (true, _) => Choice::OptIn,
            (_, true) => Choice::OptOut,
            _ => Choice::All,
        }
    }

    fn check(&self, cx: &Context) -> CommandResult {
        const AFTER_DISABLING: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
        let (current, choice) = (cx.session.tracking.as_deref(), self.choice());
        let is_opposite = |old| old != choice && old != Choice::All && choice != Choice::All;
        if !self.broadcast && !self.prefixes.is_empty() {
            Err(Error::new("PREFIX option requires BCAST mode to be enabled"))
        } else if current.is_some_and(|current| current.tracker.is_broadcast != self.broadcast) {
            Err(Error::new(format!("You can't switch BCAST mode on/off {AFTER_DISABLING}")))
        } else if self.broadcast && choice != Choice::All {
            Err(Error::new("OPTIN and OPTOUT are not compatible with BCAST"))
        } else if self.opt_in && self.opt_out {
            Err(Error::new("You can't specify both OPTIN mode and OPTOUT mode"))
        } else if current.is_some_and(|current| is_opposite(current.choice)) {
            Err(Error::new(format!("You can't switch OPTIN/OPTOUT mode {AFTER_DISABLING}")))
        } else {
            self.check_prefixes(current.map(|current| current.prefixes()))
        }
    }

    fn check_prefixes(&self, existing: Option<&Prefixes>) -> CommandResult {
        let error = |one: &[u8], kind: &[u8], other: &[u8]| {
            let rule = b"'. Prefixes for a single client must not overlap.";
            let parts =
                [b"ERR Prefix '", one, b"' overlaps with ", kind, b" prefix '", other, rule];
            Error::from_parts(&parts)
        };
        let mut provided = Prefixes::new();
        for &prefix in &self.prefixes {
            if let Some(other) = existing.and_then(|existing| overlap(existing, prefix)) {
                return Err(error(prefix, b"an existing", other));
            } else if let Some(earlier) = overlap(&provided, prefix) {
                return Err(error(earlier, b"another provided", prefix));
            }
            provided.insert(prefix.into());
        }
        Ok(())
    }
}

/// No two of `prefixes` overlap, the empty one aside, so only that and the neighbours can.
fn overlap<'p>(prefixes: &'p Prefixes, new: &[u8]) -> Option<&'p [u8]> {
    let before = prefixes.range::<[u8], _>((Unbounded, Included(new))).next_back();
    let after = prefixes.range::<[u8], _>((Included(new), Unbounded)).next();
    let mut candidates = [prefixes.first(), before, after].into_iter().flatten();
    candidates.find(|other| other.starts_with(new) || new.starts_with(other)).map(|other| &**other)
}

pub fn tracking(cx: &mut Context, args: Args) -> CommandResult {
    let mut request = Request::parse(cx, &args[3..])?;
    if super::client::switch(args[2])? {
        request.check(cx)?;
        if request.broadcast && request.prefixes.is_empty() {
            request.prefixes.push(b"");
        }
        let tracking = cx.engine.start_tracking(cx.session, &request.prefixes);
        tracking.choice = request.choice();
        tracking.tracker.ignores_own_writes.store(request.no_loop, Relaxed);
        *tracking.tracker.redirect.lock() = request.redirect;
        tracking.tracker.is_broken.store(false, Relaxed);
    } else {
        cx.engine.stop_tracking(cx.session);
        super::pubsub::deliver_pending_messages(cx);
    }
    cx.reply.ok();
    Ok(())
}

pub fn caching(cx: &mut Context, args: Args) -> CommandResult {
    let tracking = cx.session.tracking.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (answer, needed, mode) = match &args[2].to_ascii_lowercase()[..] {
        b"yes" => ("YES", Choice::OptIn, "OPTIN"),
        b"no" => ("NO", Choice::OptOut, "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracking.choice != needed {
        return Err(Error::new(format!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    tracking.is_exception = true;
    cx.reply.ok();
    Ok(())
}

pub fn getredir(cx: &mut Context, _: Args) -> CommandResult {
    let tracking = cx.session.tracking.as_ref();
    cx.reply.int(tracking.map_or(-1, |tracking| tracking.tracker.redirect_id() as i64));
    Ok(())
}

pub fn trackinginfo(cx: &mut Context, args: Args) -> CommandResult {
    let flags: Vec<_> = match &cx.session.tracking {
        None => vec!["off"],
        Some(tracking) => {
            let (tracker, choice) = (&tracking.tracker, tracking.choice);
            let flags = [
                ("on", true),
                ("bcast", tracker.is_broadcast),
                ("optin", choice == Choice::OptIn),
                ("caching-yes", choice == Choice::OptIn && tracking.is_exception),
                ("optout", choice == Choice::OptOut),
                ("caching-no", choice == Choice::OptOut && tracking.is_exception),
                ("noloop", tracker.ignores_own_writes.load(Relaxed)),
                ("broken_redirect", tracker.is_broken.load(Relaxed)),
            ];
            flags.into_iter().filter_map(|(name, applies)| applies.then_some(name)).collect()
        }
    };
    cx.reply.map(3);
    cx.reply.bulk("flags");
    cx.reply.set(flags.len());
    flags.into_iter().for_each(|flag| cx.reply.bulk(flag));
    cx.reply.bulk("redirect");
    getredir(cx, args)?;
    cx.reply.bulk("prefixes");
    cx.reply.bulks(cx.session.tracking.iter().flat_map(|tracking| tracking.prefixes()));
    Ok(())
}
