//! `metrics-port`: figures for Prometheus, and probes for a supervisor.
//!
//! The thread that answers takes no shard and never touches the disk, so it also answers when the
//! server cannot. What needs the shards comes from a second thread, and is left out if that is late.

mod exposition;
mod http;
mod info;
mod live;
mod sampler;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::exposition::Exposition;
use self::http::Response;
use self::sampler::Sampler;
use crate::base::{clock, threads};
use crate::engine::Engine;
use crate::persist::aof::Aof;

const INFO_PATIENCE: Duration = Duration::from_secs(1);

/// `info` returns the text of INFO, and may block.
pub fn start(
    listeners: Vec<TcpListener>,
    engine: &Arc<Engine>,
    aof: &Arc<Aof>,
    info: impl Fn() -> String + Send + 'static,
) -> io::Result<()> {
    let mut server = http::Server::new(listeners)?;
    let site =
        Site { engine: Arc::clone(engine), aof: Arc::clone(aof), sampler: Sampler::start(info)? };
    threads::spawn("metrics", move || {
        loop {
            server.turn(|path, asked| site.answer(path, asked));
        }
    })?;
    Ok(())
}

struct Site {
    engine: Arc<Engine>,
    aof: Arc<Aof>,
    sampler: Sampler,
}

impl Site {
    /// `None` asks to be called again soon.
    fn answer(&self, path: &str, asked: Instant) -> Option<Response> {
        Some(match path {
            "/metrics" => self.metrics(asked)?,
            "/healthz" => Response::text(http::OK, "ok"),
            "/readyz" => match self.obstacle() {
                None => Response::text(http::OK, "ready"),
                Some(obstacle) => Response::text(http::UNAVAILABLE, obstacle),
            },
            _ => Response::text(http::NOT_FOUND, "there are /metrics, /healthz and /readyz"),
        })
    }

    fn metrics(&self, asked: Instant) -> Option<Response> {
        let info = self.sampler.taken_since(asked);
        if info.is_none() && !self.engine.keyspace.is_busy() && asked.elapsed() < INFO_PATIENCE {
            return None;
        }
        let mut out = Exposition::default();
        out.gauge(
            "ringkeep_ready",
            "Whether /readyz succeeds",
            u8::from(self.obstacle().is_none()),
        );
        out.gauge(
            "ringkeep_scrape_complete",
            "0 if the figures that need the keyspace are left out",
            u8::from(info.is_some()),
        );
        live::write(&mut out, &self.engine, &self.aof);
        if let Some(text) = info {
            info::write(&mut out, &text);
        }
        Some(Response {
            status: http::OK,
            content_type: exposition::CONTENT_TYPE,
            body: out.finish(),
        })
    }

    /// Why clients should go elsewhere. The words are fixed, since the port has no password.
    fn obstacle(&self) -> Option<&'static str> {
        let Engine { standing, keyspace, journal, gate, settings, .. } = &*self.engine;
        let config = settings.get();
        [
            (standing.is_loading(), "loading"),
            (keyspace.is_busy(), "a script is busy"),
            (gate.stops_all(clock::unix_ms()), "clients are paused"),
            (journal.refusal().is_some(), "the log cannot be written"),
            (standing.check_saves(&config).is_err(), "snapshots cannot be saved"),
            (standing.check_fresh(&config).is_err(), "the link to the primary is down"),
        ]
        .into_iter()
        .find_map(|(applies, obstacle)| applies.then_some(obstacle))
    }
}
