//! Collects the keyspace events of one server.

use crate::support::{Client, Reply, Server};

const MARK: &str = "__keyevent:mark";

pub struct Listener(Client);

impl Listener {
    pub fn start(server: &Server) -> Listener {
        let mut client = server.client().resp3();
        client.ok("CONFIG SET notify-keyspace-events EAn");
        client.send("PSUBSCRIBE __keyevent*");
        client.read();
        Listener(client)
    }

    /// The events since the last call, each as its channel and key.
    pub fn take(&mut self) -> Reply {
        self.0.call(&["PUBLISH", MARK, ""]);
        let events = std::iter::repeat_with(|| Reply::Array(self.0.push().items()[2..].to_vec()));
        Reply::Array(events.take_while(|event| event.items()[0] != MARK).collect())
    }
}
