//! A server without sockets, and the SETs of `redis-benchmark -t set -d 100 -r 1000000`.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::sync::Arc;

use ringkeep::internals::codec::resp::{Limits, Parsed, Reply, RequestParser, write_command};
use ringkeep::internals::commands;
use ringkeep::internals::config::Config;
use ringkeep::internals::engine::{Executor, NoHost, Origin, Session, Step};
use ringkeep::internals::io::{Backend, SystemDisk};
use ringkeep::internals::services::Services;

pub const KEYS: usize = 1_000_000;
pub const PIPELINE: usize = 32;
pub const TEXT: &[u8; 100] =
    b"the order was placed by the customer and the order was shipped to the customer after the payment was";

pub fn key(number: usize) -> Vec<u8> {
    format!("key:{number:012}").into_bytes()
}

pub fn server(config: Config) -> Arc<Services> {
    Services::new(config, SystemDisk::shared(Backend::Uring), commands::all())
        .expect("a server without sockets starts")
}

/// Pipelines that between them give `command` each key once, in an order that `seed` picks.
pub fn pipelines(command: &str, value: Option<&[u8]>, seed: u64) -> Vec<Vec<u8>> {
    let mut numbers: Vec<usize> = (0..KEYS).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut numbers);
    let pipeline = |numbers: &[usize]| {
        let mut wire = Vec::new();
        for key in numbers.iter().map(|&number| key(number)) {
            write_command(
                &mut wire,
                &[command.as_bytes(), &key].into_iter().chain(value).collect::<Vec<_>>(),
            );
        }
        wire
    };
    numbers.chunks(PIPELINE).map(pipeline).collect()
}

/// Calls `visit` with each request's bytes and the place of its arguments in `args`.
pub fn parse<'a>(
    mut wire: &'a [u8],
    args: &mut Vec<&'a [u8]>,
    mut visit: impl FnMut(&'a [u8], &[&'a [u8]], usize),
) {
    let (mut parser, mut first) = (RequestParser::default(), 0);
    while let Ok(Parsed::Array { len }) = parser.parse(wire, Limits::new(usize::MAX, true), args) {
        visit(wire.split_off(..len).expect("it was parsed"), args, first);
        first = args.len();
    }
}

/// What a worker does with a connection's input, less the socket.
pub struct Worker {
    executor: Executor,
    session: Session,
    reply: Reply,
}

impl Worker {
    pub fn new(server: &Arc<Services>, lane: usize) -> Self {
        let session = Session::new(Arc::clone(&server.engine.own_client), Origin::Client);
        Worker {
            executor: Executor::new(&server.engine, &commands::bind(server), lane),
            session,
            reply: Reply::default(),
        }
    }

    pub fn run(&mut self, wire: &[u8]) {
        let Worker { executor, session, reply } = self;
        let (mut args, mut queued) =
            (Vec::with_capacity(3 * PIPELINE), Vec::with_capacity(PIPELINE));
        executor.refresh();
        parse(wire, &mut args, |raw, args, first| {
            queued.push((executor.prepare(&args[first..]), first..args.len(), raw))
        });
        executor.prefetch(0);
        reply.bytes.clear();
        let mut queued = queued.into_iter();
        while let Some((request, range, raw)) = queued.next() {
            if let Some((next, ..)) = queued.as_slice().first() {
                executor.anticipate(next);
            }
            while let Step::Later = executor.execute(
                session,
                reply,
                request,
                &args[range.clone()],
                Some(raw),
                &mut NoHost,
            ) {
                executor.kick_log();
                std::thread::yield_now();
            }
        }
    }

    /// Ends a turn of the worker's loop, and returns the batch that its replies wait for.
    pub fn end_turn(&mut self) -> u64 {
        self.executor.kick_log();
        self.session.gate
    }
}
