//! What surrounds a running server: its metrics and probes, its package and its seccomp profile.

mod metrics;
mod package;
mod probes;
mod seccomp;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::PathBuf;

use crate::support::{Builder, PATIENCE, Port, Server, wait_until};

fn packaged(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "packaging", name].iter().collect()
}

/// A server with `metrics-port`.
struct Watched {
    server: Server,
    port: Port,
}

impl Watched {
    /// Returns once the port is open, which is before the data is loaded.
    fn spawn(builder: Builder) -> Watched {
        let port = Port::reserve();
        let server = builder.args(&["--metrics-port", &port.number.to_string()]).spawn();
        server.wait_for_log("Serving metrics");
        Watched { server, port }
    }

    fn start(args: &[&str]) -> Watched {
        let mut watched = Watched::spawn(Server::builder().args(args));
        watched.server.wait_ready();
        watched
    }

    fn get(&self, path: &str) -> (u16, String) {
        get(self.port.number, path)
    }

    fn scrape(&self) -> Samples {
        samples(&self.get("/metrics").1)
    }

    /// On a busy machine, INFO can be late for no other reason.
    fn scrape_all(&self) -> Samples {
        let mut samples = Samples::new();
        wait_until("a scrape is complete", || {
            samples = self.scrape();
            samples["ringkeep_scrape_complete"] == 1.0
        });
        samples
    }

    #[track_caller]
    fn wait_for_readiness(&self, status: u16, words: &str) {
        wait_until(words, || self.get("/readyz") == (status, format!("{words}\n")));
        assert_eq!(self.get("/healthz"), (200, "ok\n".into()));
    }
}

fn connect(port: u16) -> TcpStream {
    let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// The status and the body.
fn response(socket: TcpStream) -> (u16, String) {
    let text = io::read_to_string(socket).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

fn exchange(port: u16, request: &[u8]) -> (u16, String) {
    let mut socket = connect(port);
    socket.write_all(request).unwrap();
    response(socket)
}

fn get(port: u16, path: &str) -> (u16, String) {
    exchange(port, format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())
}

/// Values by their name and labels.
type Samples = BTreeMap<String, f64>;

fn samples(text: &str) -> Samples {
    let mut samples = Samples::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert!(samples.insert(series.into(), value.parse().unwrap()).is_none(), "two of {series}");
    }
    samples
}
