//! Replication between real servers, and the systems that build on it.

mod ecosystem;
mod failover;
mod link;
mod primary;
mod proxy;
mod replica;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;

use crate::support::contents::Contents;
use crate::support::{Peer, Server, wait_until};

pub fn peer(peer: Peer, args: &[&str]) -> Server {
    Server::start_peer(peer, &[&["--repl-diskless-sync-delay", "0"], args].concat())
}

pub fn follow(replica: &Server, port: u16) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
}

pub fn wait_for_link(replica: &Server, status: &str) {
    wait_until(&format!("the link is {status}"), || {
        replica.client().info("master_link_status") == status
    });
}

pub fn attach(replica: &Server, primary: &Server) {
    follow(replica, primary.port());
    wait_for_link(replica, "up");
}

/// Waits until the replica has all that the primary holds now, and compares the two.
pub fn assert_in_step(primary: &Server, replica: &Server) {
    let token = format!("{:?}", std::time::Instant::now()).replace(' ', "");
    primary.client().call(&["SET", "in-step", &token]);
    wait_until("the replica catches up", || replica.client().run("GET in-step") == token.as_str());
    Contents::of(primary).assert_held_by(replica, "on the replica");
}

/// Writes of every type, none of them idempotent, until this is dropped.
pub struct Writes(Arc<AtomicBool>, Option<JoinHandle<()>>);

impl Writes {
    pub fn start(server: &Server) -> Writes {
        let (stop, mut client) = (Arc::new(AtomicBool::new(false)), server.client());
        let stopped = Arc::clone(&stop);
        let thread = std::thread::spawn(move || {
            for n in (0..).take_while(|_| !stopped.load(SeqCst)) {
                let k = n % 7;
                let replies = client.run_all([
                    format!("SELECT {}", n % 3),
                    format!("INCR w:count{k}"),
                    format!("SET w:lease{k} {n} EX 9000"),
                    format!("INCRBYFLOAT w:float {n}.25"),
                    "MULTI".into(),
                    format!("RPUSH w:list{k} {n} {n}"),
                    format!("LPOP w:list{k}"),
                    format!("HINCRBY w:hash f{k} 3"),
                    "EXEC".into(),
                    format!("SADD w:set a{n} b{n}"),
                    "SPOP w:set".into(),
                    format!("ZINCRBY w:zset 0.5 m{k}"),
                    format!("XADD w:stream MAXLEN 50 * n {n}"),
                    format!("PFADD w:hll {n}"),
                    format!("SETBIT w:bits {n} 1"),
                    "EVAL return(redis.call('APPEND','w:script','x')) 0".into(),
                    format!("PUBLISH w:news {n}"),
                ]);
                assert!(!replies.iter().any(|reply| reply.is_error()), "{replies:?}");
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        Writes(stop, Some(thread))
    }
}

impl Drop for Writes {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
        assert!(self.1.take().unwrap().join().is_ok() || std::thread::panicking());
    }
}
