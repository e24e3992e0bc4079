//! Completions that a kernel cannot be made to give on demand.

use std::io::{Read, Write};
use std::mem::ManuallyDrop;
use std::os::unix::net::UnixStream;

use libc::{EAGAIN, ECANCELED, ECONNRESET, EINTR, ENOBUFS, ENOMEM, EPIPE};
use rustix::event::{EventfdFlags, eventfd};

use super::*;

const PASSING: [i32; 5] = [EAGAIN, ECANCELED, EINTR, ENOBUFS, ENOMEM];

/// A ring with an idle socket in slot 0, and that socket's peer. `None` where io_uring is denied.
fn connected() -> Option<(ManuallyDrop<Ring>, UnixStream)> {
    let doorbell = eventfd(0, EventfdFlags::CLOEXEC).unwrap();
    let mut ring = ManuallyDrop::new(Ring::new(doorbell, Acceptor::new(Vec::new()).unwrap()).ok()?);
    let (ours, peer) = UnixStream::pair().unwrap();
    ring.attach(0, ours.into());
    ring.set_receiving(0, false);
    while ring.link(0).receive_armed {
        ring.poll(Duration::from_millis(10), 1, &mut |_| panic!("nothing has happened")).unwrap();
    }
    Some((ring, peer))
}

fn describe(event: Event<'_>) -> String {
    match event {
        Event::Received { bytes, .. } => format!("received {}", bytes.escape_ascii()),
        Event::Sent { failed, .. } => if failed { "failed" } else { "sent" }.into(),
        Event::Ended { .. } => "ended".into(),
        Event::Released { .. } => "released".into(),
        Event::Accepted { .. } => "accepted".into(),
    }
}

/// The events that `complete` brings about, at once or else after a wait.
fn events_after(
    ring: &mut Ring,
    complete: impl FnOnce(&mut Ring, &mut dyn FnMut(Event<'_>)),
) -> Vec<String> {
    let mut events = Vec::new();
    complete(ring, &mut |event| events.push(describe(event)));
    if events.is_empty() {
        ring.poll(Duration::from_secs(10), 1, &mut |event| events.push(describe(event))).unwrap();
    }
    events
}

fn fail_send(ring: &mut Ring, code: i32) -> Vec<String> {
    ring.link(0).sending = Some((b"gone, left".to_vec(), 6));
    events_after(ring, |ring, handle| ring.sent(0, -code, handle))
}

#[test]
fn a_send_goes_on_where_a_passing_error_left_it() {
    let Some((mut ring, mut peer)) = connected() else { return };
    for code in PASSING {
        assert_eq!(fail_send(&mut ring, code), ["sent"]);
        let mut bytes = [0; 16];
        let len = peer.read(&mut bytes).unwrap();
        assert_eq!(&bytes[..len], b"left");
    }
    assert_eq!(fail_send(&mut ring, EPIPE), ["failed"]);
    ring.link(0).releasing = true;
    assert_eq!(fail_send(&mut ring, ECANCELED), ["failed", "released"]);
}

#[test]
fn a_receive_outlives_passing_errors() {
    for code in PASSING.into_iter().chain([ECONNRESET]) {
        let Some((mut ring, mut peer)) = connected() else { return };
        ring.link(0).wants_input = true;
        peer.write_all(b"more").unwrap();
        let events = events_after(&mut ring, |ring, handle| ring.receive_ended(0, -code, handle));
        assert_eq!(events, [if code == ECONNRESET { "ended" } else { "received more" }]);
    }
}
