//! From the command line to a server that accepts connections.

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;

use crate::base::{REDIS_VERSION, threads};
use crate::cli::tools;
use crate::commands;
use crate::config::{Config, IoBackend, LogLevel};
use crate::host;
use crate::io::{Backend, SystemDisk};
use crate::net::{self, Listener};
use crate::services::{Services, metrics};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const USAGE: &str = "\
Usage: ringkeep [redis.conf | -] [--directive value ...]
       ringkeep check-rdb | check-aof | restore | salvage | backup | convert [--help]
       ringkeep --help | --version

Directives have Redis's names and defaults. Those on the command line override the file's;
`-` reads the file from standard input.

Examples:
  ringkeep --port 6380 --appendonly yes --appendfsync always
  ringkeep /etc/redis/redis.conf --threads 4";

/// Runs the `ringkeep` program with this process's arguments.
pub fn main() -> ExitCode {
    if let Some(code) = tools::run() {
        return code;
    }
    match std::env::args_os().nth(1).as_ref().and_then(|first| first.to_str()) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => {
            println!("Ringkeep v={VERSION} (compatible with Redis {REDIS_VERSION})")
        }
        _ => match configure() {
            Ok(config) => return serve(config),
            Err(error) => {
                eprintln!("{error}");
                return ExitCode::FAILURE;
            }
        },
    }
    ExitCode::SUCCESS
}

fn configure() -> Result<Config, Box<dyn Error>> {
    crate::base::memory::tune();
    let mut config = Config::from_args(std::env::args_os().skip(1))?;
    config.maxclients = host::prepare(&config)?.maxclients;
    // A file size limit has to give MISCONF, not end the process.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
    if config.threads == 0 {
        config.threads = host::default_threads().min(crate::store::keyspace::SHARDS);
    }
    Ok(config)
}

/// Returns only if the server cannot start.
fn serve(config: Config) -> ExitCode {
    let log_is_elsewhere = config.logfile.is_some() || config.loglevel == LogLevel::Nothing;
    // Loading runs commands and compiles functions, so it needs a worker's stack.
    let started = threads::spawn_with_stack("loader", threads::COMMAND_STACK_BYTES, move || {
        start(config).map_err(|error| error.to_string())
    });
    let error = match started.map(|thread| thread.join()) {
        Ok(Ok(Ok(()))) => loop {
            std::thread::park();
        },
        Ok(Ok(Err(error))) => error,
        Ok(Err(_)) => "start-up panicked".into(),
        Err(error) => error.to_string(),
    };
    log::warn!("Cannot start: {error}");
    if log_is_elsewhere {
        eprintln!("Cannot start: {error}");
    }
    host::finish();
    ExitCode::FAILURE
}

fn start(config: Config) -> Result<(), Box<dyn Error>> {
    log::info!("Ringkeep {VERSION} is starting, pid={}", std::process::id());
    let use_uring = may_use_uring(config.io_backend)?;
    let disk = SystemDisk::shared(if use_uring { Backend::Uring } else { Backend::Threads });
    disk.anchor(&config.dir)?;
    let services = Services::new(config, disk, commands::all())?;
    let (engine, admin) = (&services.engine, commands::bind(&services));
    let config = engine.settings.get();
    services.tls.store(host::tls::check(&config)?);
    engine.note_startup_memory();
    engine.standing.set_loading(true);
    services.shutdown.watch_signals()?;
    let listeners = Listener::open_all(&config)?;
    let backend = net::spawn_workers(engine, &admin, &services.tls, listeners, use_uring)?;
    services.network_backend.get_or_init(|| backend);
    log::info!("Running {} workers on {backend}, port={}", config.threads, config.port);
    start_metrics(&services, &config)?;
    let dump = services.recover(&admin)?;
    host::write_pidfile(&config);
    services.jobs.start_scheduler()?;
    services.replication.start(&admin, &dump)?;
    engine.standing.set_loading(false);
    log::info!("Ready to accept connections");
    host::notify_ready();
    Ok(())
}

fn start_metrics(services: &Arc<Services>, config: &Config) -> Result<(), Box<dyn Error>> {
    if config.metrics_port == 0 {
        return Ok(());
    }
    let only_metrics =
        Config { port: config.metrics_port, tls_port: 0, unixsocket: None, ..config.clone() };
    let listeners =
        Listener::open_all(&only_metrics).map_err(|why| format!("metrics-port: {why}"))?;
    let listeners = listeners.into_iter().map(Listener::into_tcp).collect();
    let shared = Arc::clone(services);
    // Called directly, so that neither ACLs nor `rename-command` apply and no counter moves.
    let info = move || {
        shared.engine.atomically(|cx| match commands::info(cx, &shared, &[b"INFO"]) {
            Ok(()) => String::from_utf8_lossy(&cx.reply.bytes).into_owned(),
            Err(_) => String::new(),
        })
    };
    metrics::start(listeners, &services.engine, &services.aof, info)?;
    log::info!("Serving metrics, port={}", config.metrics_port);
    Ok(())
}

fn may_use_uring(backend: IoBackend) -> Result<bool, String> {
    if backend == IoBackend::Epoll {
        return Ok(false);
    }
    let Err(error) = net::probe_uring() else { return Ok(true) };
    let problem = format!("io_uring is denied or older than Linux 6.1 ({error})");
    if backend == IoBackend::Uring {
        return Err(format!("io-backend is uring, but {problem}"));
    }
    log::warn!("{problem}: falling back to epoll and I/O threads, with the same guarantees");
    Ok(false)
}
