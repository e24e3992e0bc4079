//! The limits on memory hold while they are being reached.

mod buffers;
mod cgroup;
mod clients;
mod long_values;
mod pace;
mod slack;

use crate::support::{Client, Server};

const MB: i64 = 1 << 20;
const CACHE: [&str; 4] = ["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"];

fn start(args: &[&str]) -> (Server, Client) {
    let server = Server::start(&[&["--save", "", "--threads", "2"], args].concat());
    let client = server.client();
    (server, client)
}

fn status_bytes(server: &Server, field: &str) -> i64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    size.trim_end_matches("kB").trim().parse::<i64>().unwrap() << 10
}

/// The most memory that the kernel has given the server at any time.
fn peak_resident_bytes(server: &Server) -> i64 {
    status_bytes(server, "VmHWM:")
}

/// How far the server's peak rises during `work`.
fn peak_growth(server: &Server, work: impl FnOnce()) -> i64 {
    let before = peak_resident_bytes(server);
    work();
    peak_resident_bytes(server) - before
}

fn counted_bytes(client: &mut Client) -> i64 {
    let info = client.run("INFO memory").text();
    let field = |name| -> i64 {
        info.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
    };
    field("used_memory:") - field("mem_not_counted_for_evict:")
}

/// Pipelines MSETs of 500 new keys each, which must all succeed.
fn fill(client: &mut Client, prefix: &str, keys: usize, value_bytes: usize) {
    let value = "v".repeat(value_bytes);
    let mset = |first: usize| {
        let keys = (first..keys.min(first + 500)).map(|n| format!("{prefix}{n}"));
        let pairs = keys.flat_map(|key| [key, value.clone()]);
        ["MSET".to_owned()].into_iter().chain(pairs).collect::<Vec<_>>()
    };
    assert!(client.pipeline((0..keys).step_by(500).map(mset)).iter().all(|reply| *reply == "OK"));
}

fn set_megabytes(client: &mut Client, key: &str, count: usize) {
    assert_eq!(client.call(&[b"SET", key.as_bytes(), &vec![b'v'; count << 20]]), "OK");
}

fn client_field(admin: &mut Client, id: i64, name: &str) -> String {
    let line = admin.run(&format!("CLIENT LIST ID {id}")).text();
    let value = line.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_default().to_owned()
}
