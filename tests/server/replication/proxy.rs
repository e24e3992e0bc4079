//! A loopback relay that can cut or stall a replica's link at a chosen byte.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};

use crate::support::wait_until;

#[derive(Default)]
struct Shared {
    /// Bytes from the primary that may still pass.
    allowance: AtomicI64,
    stalls: AtomicBool,
    cuts: AtomicUsize,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn to(primary_port: u16) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        proxy.allow(i64::MAX);
        let shared = Arc::downgrade(&proxy.shared);
        std::thread::spawn(move || {
            for replica in listener.incoming().flatten() {
                let Some(shared) = shared.upgrade() else { return };
                let Ok(primary) = TcpStream::connect(("127.0.0.1", primary_port)) else { continue };
                let (mut from, mut to) =
                    (replica.try_clone().unwrap(), primary.try_clone().unwrap());
                std::thread::spawn(move || {
                    (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                });
                std::thread::spawn(move || relay(primary, replica, &shared));
            }
        });
        proxy
    }

    pub fn allow(&self, bytes: i64) {
        self.shared.stalls.store(false, SeqCst);
        self.shared.allowance.store(bytes, SeqCst);
    }

    /// Lets `bytes` through, then neither reads nor closes.
    pub fn stall_after(&self, bytes: i64) {
        self.shared.stalls.store(true, SeqCst);
        self.shared.allowance.store(bytes, SeqCst);
    }

    /// Waits until the link has been cut after `bytes` more. Nothing passes until the next `allow`.
    pub fn cut_after(&self, bytes: i64, start: impl FnOnce()) {
        let before = self.shared.cuts.load(SeqCst);
        self.allow(bytes);
        start();
        wait_until("the link is cut", || self.shared.cuts.load(SeqCst) > before);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.allow(0);
    }
}

fn relay(mut primary: TcpStream, mut replica: TcpStream, shared: &Shared) {
    let mut buffer = [0; 16 * 1024];
    while let Ok(len @ 1..) = primary.read(&mut buffer) {
        while shared.stalls.load(SeqCst) && shared.allowance.load(SeqCst) < len as i64 {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        let allowed = shared.allowance.fetch_sub(len as i64, SeqCst).clamp(0, len as i64) as usize;
        if replica.write_all(&buffer[..allowed]).is_err() || allowed < len {
            shared.cuts.fetch_add(1, SeqCst);
            break;
        }
    }
    let _ = (primary.shutdown(Shutdown::Both), replica.shutdown(Shutdown::Both));
}
