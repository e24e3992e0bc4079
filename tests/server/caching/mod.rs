//! Client-side caching.

mod causes;
mod modes;
mod staleness;

use crate::support::{Client, Reply, Server};

/// A RESP3 connection that has run `CLIENT TRACKING ON` with `options`.
fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.ok(&format!("CLIENT TRACKING ON {options}"));
    client
}

/// The keys that an invalidation names, or `*` for all.
fn keys_of(invalidation: &Reply) -> Vec<String> {
    match invalidation.items() {
        [.., Reply::Nil] => vec!["*".into()],
        [.., keys] => keys.texts(),
        [] => panic!("an empty invalidation"),
    }
}

/// The keys of all invalidations that the server has sent so far. Use `exchange` for commands in
/// between, since `run` sets pushes aside.
fn invalidated(client: &mut Client) -> Vec<String> {
    exchange(client, "PING").1
}

/// A command's reply, and the keys that were invalidated before it.
fn exchange(client: &mut Client, line: &str) -> (Reply, Vec<String>) {
    client.send(line);
    let mut keys = Vec::new();
    loop {
        match client.read() {
            push @ Reply::Push(_) => keys.extend(keys_of(&push)),
            reply => return (reply, keys),
        }
    }
}

const NONE: [&str; 0] = [];
