//! CONFIG.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::prelude::*;
use crate::base::glob;
use crate::config::{self, Access, Config, DIRECTIVES, Directive};
use crate::host;

const ADMIN: &[F] = &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE];

const SUBCOMMANDS: &[Command] = &[
    Command::new("config|get", -3, get, ADMIN, &[]),
    Command::new("config|help", 2, show_help, &[F::LOADING, F::STALE], &[]),
    Command::new("config|resetstat", 2, resetstat, ADMIN, &[]).all_shards(),
    Command::new("config|rewrite", 2, rewrite, ADMIN, &[]),
    Command::new("config|set", -4, set, ADMIN, &[]).all_shards().secrets(is_password),
];

pub const COMMANDS: &[Command] = &[Command::container("config", SUBCOMMANDS)];

fn get(cx: &mut Context, _: &Arc<Services>, args: Args) -> CommandResult {
    // Not `cx.config`, which misses a CONFIG SET earlier in the same transaction.
    let config = cx.engine.settings.get();
    let (header, mut count) = (cx.reply.defer(), 0);
    for directive in DIRECTIVES.iter() {
        for name in directive.names() {
            let mut patterns = args[2..].iter();
            if let Some(pattern) =
                patterns.find(|it| glob::matches_ignoring_case(it, name.as_bytes()))
            {
                cx.reply.bulk(if is(pattern, name) { pattern } else { name.as_bytes() });
                cx.reply.bulk(directive.show(&config));
                count += 1;
            }
        }
    }
    cx.reply.finish_map(header, count);
    Ok(())
}

fn is_password(args: Args, at: usize) -> bool {
    let names = ["requirepass", "masterauth", "primaryauth", "masteruser", "primaryuser"];
    at % 2 == 1
        && (names.iter().any(|name| is(args[at - 1], name))
            || args[at - 1].to_ascii_lowercase().ends_with(b"-pass"))
}

fn refusal(name: &[u8], cause: &str) -> Error {
    let start = b"ERR CONFIG SET failed (possibly related to argument '";
    Error::from_parts(&[start, name, b"') - ", cause.as_bytes()])
}

fn set(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    let request = Request::parse(cx, &args[2..])?;
    let reads_disk = request.sets("dir") || request.sets_tls();
    // Offloaded work may lock shards only if it gets a thread, which a log's command does not.
    if !reads_disk || cx.must_obey() {
        while !request.adopt(request.prepare(services)?, services, cx) {}
        cx.reply.ok();
        return Ok(());
    }
    let services = Arc::clone(services);
    cx.offload(move |reply| {
        loop {
            let proposal = request.prepare(&services)?;
            if services.engine.atomically(|cx| request.adopt(proposal, &services, cx)) {
                reply.ok();
                return Ok(());
            }
        }
    })
}

/// The directives and values of one CONFIG SET.
struct Request(Vec<(&'static Directive, Vec<u8>)>);

/// A checked configuration, good for as long as the running one is still `base`.
struct Proposal {
    base: Arc<Config>,
    config: Config,
    tls: Option<Arc<rustls::ServerConfig>>,
}

impl Request {
    fn parse(cx: &Context, args: Args) -> Result<Request, Error> {
        let (pairs, []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        let may_set_protected =
            cx.config.enable_protected_configs.allows(cx.session.client.is_local());
        let mut request = Request(Vec::new());
        for &[name, value] in pairs {
            let unknown = b"ERR Unknown option or number of arguments for CONFIG SET - '";
            let directive =
                Directive::find(name).ok_or_else(|| Error::from_parts(&[unknown, name, b"'"]))?;
            if directive.access == Access::Fixed {
                return Err(refusal(name, "can't set immutable config"));
            } else if directive.access == Access::Protected && !may_set_protected {
                return Err(refusal(name, "can't set protected config"));
            } else if request.sets(&directive.name) {
                return Err(refusal(name, "duplicate parameter"));
            }
            request.0.push((directive, value.to_vec()));
        }
        if cx.engine.standing.is_loading() && (request.sets("appendonly") || request.sets("dir")) {
            return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
        }
        Ok(request)
    }

    fn sets(&self, name: &str) -> bool {
        self.0.iter().any(|(directive, _)| directive.name == name)
    }

    fn sets_tls(&self) -> bool {
        self.0.iter().any(|(directive, _)| directive.name.starts_with("tls-"))
    }

    /// Does everything that can fail.
    fn prepare(&self, services: &Services) -> Result<Proposal, Error> {
        let base = services.engine.settings.get();
        let mut config = Config::clone(&base);
        for (directive, value) in &self.0 {
            let outcome = directive.set(&mut config, std::slice::from_ref(value));
            outcome.map_err(|cause| refusal(directive.name.as_bytes(), &cause))?;
        }
        if self.sets("dir") {
            config.dir = config::resolve_directory(&config.dir)
                .map_err(|error| refusal(b"dir", &error.to_string()))?;
            if config.dir != base.dir && base.appendonly {
                return Err(refusal(
                    b"dir",
                    "the AOF would be left behind; set appendonly to no first",
                ));
            } else if config.dir != base.dir {
                services
                    .disk
                    .anchor(&config.dir)
                    .map_err(|error| refusal(b"dir", &error.to_string()))?;
            }
        }
        if self.sets("maxclients")
            && let fitting = host::fit_clients(&config)
            && fitting < config.maxclients
        {
            let cause =
                "The operating system is not able to handle the specified number of clients";
            return Err(refusal(b"maxclients", &format!("{cause}, try with {fitting}")));
        }
        let tls = if self.sets_tls() { host::tls::check(&config) } else { Ok(None) };
        let tls = tls.map_err(|error| refusal(error.place.as_bytes(), &error.cause))?;
        Ok(Proposal { base, config, tls })
    }

    /// Puts a proposal in force, with all shards locked. False if it has been overtaken.
    fn adopt(
        &self,
        Proposal { base, config, tls }: Proposal,
        services: &Services,
        cx: &mut Context,
    ) -> bool {
        let config = Arc::new(config);
        if !cx.engine.settings.replace(&base, Arc::clone(&config)) {
            return false;
        }
        if tls.is_some() {
            services.tls.store(tls);
        }
        if self.sets("requirepass") {
            cx.engine.acl.follow_requirepass(&config);
        }
        host::follow_config(&config);
        config.log_ignored();
        services.settings_changed(cx, &base);
        true
    }
}

fn rewrite(cx: &mut Context, _: &Arc<Services>, _: Args) -> CommandResult {
    // Otherwise a slow rewrite could land on top of a later one.
    static REWRITING: Mutex<()> = Mutex::new(());
    let path = cx.config.config_file.clone();
    let path = path.ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let engine = Arc::clone(cx.engine);
    cx.offload(move |reply| {
        let _rewriting = REWRITING.lock();
        let config = engine.settings.get();
        let users = |included: &[_]| engine.acl.config_lines(&config, included);
        config::rewritten(&path, &config, users)
            .and_then(|text| host::replace_file(&path, &text))
            .map_err(|error| {
                log::warn!("CONFIG REWRITE failed: {error}");
                Error::new(format!("Rewriting config file: {error}"))
            })?;
        log::info!("CONFIG REWRITE executed with success.");
        reply.ok();
        Ok(())
    })
}

fn resetstat(cx: &mut Context, services: &Arc<Services>, _: Args) -> CommandResult {
    cx.engine.stats.reset();
    cx.engine.acl.denials.reset_counts();
    crate::store::keyspace::reset_freed_objects();
    cx.engine.monitoring.compaction.moved_blocks.store(0, Relaxed);
    services.jobs.reset_stats();
    services.replication.reset_stats();
    cx.db.reset_tally();
    cx.reply.ok();
    Ok(())
}

fn show_help(cx: &mut Context, _: &Arc<Services>, _: Args) -> CommandResult {
    let lines = [
        "GET <pattern> [<pattern> ...]",
        "    Show the directives whose names match, with their values.",
        "SET <directive> <value> [<directive> <value> ...]",
        "    Change all of these directives, or none.",
        "RESETSTAT",
        "    Zero the counters that INFO shows.",
        "REWRITE",
        "    Bring the config file in line with the running configuration.",
    ];
    help(cx.reply, "CONFIG", &lines)
}
