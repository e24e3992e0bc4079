//! Applies a primary's stream, and acknowledges it.

use std::convert::Infallible;
use std::io::{self, BufRead};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::PollFlags;

use super::Replication;
use super::upstream::{Phase, Upstream};
use super::wire::{PATIENCE, Wire};
use crate::base::clock;
use crate::base::number::format_int;
use crate::codec::resp::{Limits, Parsed, RequestParser, write_command};
use crate::engine::clients::Client;
use crate::engine::table::{Args, args::is};
use crate::engine::{Origin, Replayer, Session};

const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// How often the log is looked at while an acknowledgement that was asked for waits for it.
const ACK_POLL_INTERVAL: Duration = Duration::from_micros(200);

struct Applier<'a> {
    replication: &'a Arc<Replication>,
    upstream: &'a Upstream,
    replayer: Replayer,
    parser: RequestParser,
    /// How much of the unread input is whole commands of a transaction that has not ended.
    open_bytes: usize,
    /// The first and the last offset that the primary is waiting to have acknowledged.
    ack_wanted: Option<(u64, u64)>,
    last_ack: (Instant, Option<u64>),
}

pub fn follow_stream(
    replication: &Arc<Replication>,
    upstream: &Arc<Upstream>,
    mut wire: Wire,
    client: Arc<Client>,
) -> io::Result<Infallible> {
    let (offset, db) = upstream.feed.position();
    let mut replayer = Replayer::new(&replication.engine, &upstream.admin, Origin::Primary);
    replayer.session = Session::new(Arc::clone(&client), Origin::Primary);
    (replayer.session.db, replayer.session.feed) = (db, Some(Arc::clone(&upstream.feed)));
    let (parser, last_ack) = (RequestParser::default(), (Instant::now(), None));
    let mut applier = Applier {
        replication,
        upstream,
        replayer,
        parser,
        open_bytes: 0,
        ack_wanted: Some((0, 0)),
        last_ack,
    };
    // What the data held before this link is stored once the journal's present batches are.
    upstream.state(replication)?.history.seal_at(replication.engine.journal.last_batch(), offset);
    wire.last_received = Instant::now();
    loop {
        let len = applier.whole_units(wire.unread())?;
        if len > 0 {
            applier.apply(&wire.unread()[..len])?;
            wire.consume(len);
            client.status.lock().last_active_ms = clock::unix_ms();
        }
        applier.acknowledge(&mut wire)?;
        if !wire.try_receive()? {
            wire.wait(
                PollFlags::IN,
                None,
                if applier.ack_wanted.is_some() { ACK_POLL_INTERVAL } else { PATIENCE },
            )?;
        }
        wire.timeout = Duration::from_secs(replication.engine.settings.get().repl_timeout);
        wire.check(wire.last_received)?;
    }
}

fn limits() -> Limits {
    Limits::new(u32::MAX as usize, true)
}

impl Applier<'_> {
    /// The length of the input's complete commands and transactions. A link that breaks inside a
    /// transaction therefore resumes from before it.
    fn whole_units(&mut self, input: &[u8]) -> io::Result<usize> {
        let (mut whole, mut end, mut is_open, mut args) =
            (0, self.open_bytes, self.open_bytes > 0, Vec::new());
        loop {
            args.clear();
            match self.parser.parse(&input[end..], limits(), &mut args) {
                Ok(Parsed::Array { len }) => end += len,
                Ok(Parsed::Inline { len, words }) if words.is_empty() => end += len,
                Ok(Parsed::Incomplete) => break,
                Ok(Parsed::Inline { .. }) => {
                    return Err(self.fail("it sent an inline command".into()));
                }
                Err(error) => return Err(self.fail(format!("it sent malformed protocol: {error}"))),
            }
            let name = args.first().copied().unwrap_or_default();
            is_open = is(name, "multi") || (is_open && !is(name, "exec"));
            if !is_open {
                whole = end;
            }
        }
        self.open_bytes = end - whole;
        Ok(whole)
    }

    fn apply(&mut self, input: &[u8]) -> io::Result<()> {
        let mut state = self.upstream.state(self.replication)?;
        let start = state.history.end();
        state.history.append(input);
        drop(state);
        let (mut args, mut places, mut ends) = (Vec::new(), Vec::<Range<usize>>::new(), Vec::new());
        let (mut parser, mut len_parsed) = (RequestParser::default(), 0);
        loop {
            let first = args.len();
            let Ok(Parsed::Array { len } | Parsed::Inline { len, .. }) =
                parser.parse(&input[len_parsed..], limits(), &mut args)
            else {
                break;
            };
            len_parsed += len;
            if args.len() > first {
                places.push(first..args.len());
                ends.push(start + len_parsed as u64);
            }
        }
        let commands: Vec<Args> = places.into_iter().map(|place| &args[place]).collect();
        let applied = self.replayer.apply_until(&commands, &ends);
        let (end, mut state) = (start + input.len() as u64, self.upstream.state(self.replication)?);
        if let Err(error) = applied {
            drop(state);
            let name = commands[error.index][0];
            return Err(self.fail(format!(
                "'{}' fails with \"{}\"",
                name[..name.len().min(64)].escape_ascii(),
                error.message
            )));
        }
        self.upstream.feed.advance(end, self.replayer.session.db);
        state.history.seal(self.replayer.session.last_batch);
        state.enforce_limits(&self.replication.engine.settings.get());
        state.release(&self.replication.engine.journal);
        if commands.iter().any(|args| is(args[0], "replconf")) {
            self.ack_wanted = Some((self.ack_wanted.map_or(end, |(first, _)| first), end));
        }
        Ok(())
    }

    /// Stops replication for good: skipping a command would leave wrong data that looks right.
    fn fail(&self, reason: String) -> io::Error {
        if let Ok(mut state) = self.upstream.state(self.replication) {
            state.history.disown();
            state.drop_replicas();
            log::warn!(
                "REPLICATION HAS STOPPED, because the primary's stream cannot be applied: {reason}. \
                 This replica is now stale. REPLICAOF starts a full sync."
            );
            self.upstream.enter(Phase::Failed(reason.clone()));
        }
        io::Error::other(reason)
    }

    /// Reports only what this server would acknowledge to a client of its own.
    fn acknowledge(&mut self, wire: &mut Wire) -> io::Result<()> {
        let has_log = self.replication.engine.settings.get().appendonly
            && !self.replication.aof.status().needs_base;
        let mut state = self.upstream.state(self.replication)?;
        state.release(&self.replication.engine.journal);
        let (offset, stored) = (
            state.history.released(),
            state
                .history
                .offset_after(self.replication.engine.journal.synced())
                .filter(|_| has_log),
        );
        drop(state);
        let (acked_at, acked_stored) = self.last_ack;
        let is_due =
            acked_at.elapsed() >= if stored == acked_stored { ACK_INTERVAL } else { PATIENCE };
        let answered = self.ack_wanted.take_if(|(first, _)| offset >= *first);
        if let Some((_, last)) = answered.filter(|&(_, last)| offset < last) {
            self.ack_wanted = Some((last, last));
        }
        if answered.is_some() || is_due {
            let (offset, stored_text, mut command) =
                (format_int(offset), stored.map(format_int), Vec::new());
            let mut args = vec![&b"REPLCONF"[..], b"ACK", &offset];
            args.extend(stored_text.iter().flat_map(|stored| [&b"FACK"[..], stored]));
            write_command(&mut command, &args);
            wire.send(&command)?;
            self.last_ack = (Instant::now(), stored);
        }
        Ok(())
    }
}
