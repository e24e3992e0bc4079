//! Sends a replica a snapshot whose cut is a known offset of the stream.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use rustix::event::PollFlags;

use super::Replication;
use super::downstream::Downstream;
use super::wire::Wire;
use crate::base::memory::Overhead;
use crate::base::new_id;
use crate::io::{FileReader, Open};
use crate::persist::snapshot::{Plan, Progress, Snapshot};
use crate::services::jobs::{Job, Kind};

const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// How much of the snapshot is taken off a slow socket's hands each time that writers have to wait.
const RELIEF_BYTES: usize = 4 << 20;

/// Where the stream is at a snapshot's cut.
enum Place {
    /// A replica knows at once.
    Offset(u64),
    /// A primary knows when the log thread passes this marker.
    Marker(u64),
}

pub fn send(
    replication: &Arc<Replication>,
    replica: &Downstream,
    wire: &mut Wire,
    announces: bool,
) -> io::Result<()> {
    // A log that awaits its first base releases nothing until the rewrite has had the job.
    let claim = || {
        (!replication.aof.status().needs_base)
            .then(|| Job::claim(&replication.jobs, Kind::Sync).ok())
            .flatten()
    };
    let job = keep_alive_until(wire, claim)?;
    let (snapshot, place, batch) = cut(replication, &job, replica)?;
    // The snapshot holds every write before its cut, so it waits for them to be released.
    let located = keep_alive_until(wire, || {
        if job.progress().is_cancelled()
            || replication.engine.journal.is_overdue()
            || replication.aof.status().needs_base
        {
            return Some(Err(io::Error::other("its snapshot cannot wait for the log")));
        }
        let state = replication.state.lock();
        let offset = match place {
            Place::Offset(offset) => offset,
            Place::Marker(id) => Some(state.passed_marker).filter(|passed| passed.0 == id)?.1,
        };
        replica.needs_from(offset);
        (replication.engine.journal.released() >= batch)
            .then(|| Ok(format!("+FULLRESYNC {} {offset}\r\n", state.history.id)))
    });
    if let Err(error) = located
        .flatten()
        .and_then(|line| if announces { wire.send(line.as_bytes()) } else { Ok(()) })
    {
        snapshot.end(&replication.engine.keyspace);
        return Err(error);
    }
    if !replica.hello.takes_eof_mark {
        return send_with_length(replication, snapshot, job, wire);
    }
    let (mark, progress) = (new_id(), Arc::clone(job.progress()));
    let queued = format!("$EOF:{mark}\r\n").into_bytes().into();
    let mut spool =
        Spool { wire, replica, progress, queued, relief_bytes: 0, overhead: Overhead::default() };
    snapshot.write_to(&replication.engine.keyspace, &mut spool)?;
    drop(job);
    spool.queued.extend(mark.as_bytes());
    spool.flush()
}

fn cut(
    replication: &Arc<Replication>,
    job: &Job,
    replica: &Downstream,
) -> io::Result<(Snapshot, Place, u64)> {
    let (mut place, mut batch) = (Place::Offset(0), 0);
    let plan = if replica.hello.is_valkey_9 { Plan::rdb_for_valkey_9 } else { Plan::rdb };
    let snapshot =
        job.cut(plan(&replication.engine.settings.get(), &replication.disk), |_, plan| {
            let mut state = replication.state.lock();
            if state.upstream.is_some() {
                let Some(position) = state.position() else { return replica.drop_link() };
                // SELECT needs no shard, so only one reading of the position is sure to be consistent.
                let offset = position.offset;
                plan.aux = position.fields();
                replica.needs_from(offset);
                (place, batch) = (Place::Offset(offset), replication.engine.journal.last_batch());
            } else if replica.hello.rdb_only {
                batch = replication.engine.journal.last_batch();
            } else {
                // Until the marker is passed, nothing from the present end on may be trimmed.
                replica.needs_from(state.history.end());
                state.history.is_valid = true;
                let (id, marker_batch) = replication.mark_start(&mut state);
                (place, batch) = (Place::Marker(id), marker_batch);
                plan.aux.push(("repl-stream-db", b"0".to_vec()));
            }
        })?;
    replication.engine.journal.kick();
    Ok((snapshot, place, batch))
}

/// Polls `ready`, sending the newlines that tell a waiting replica not to give up.
fn keep_alive_until<T>(wire: &mut Wire, mut ready: impl FnMut() -> Option<T>) -> io::Result<T> {
    let mut last_newline = Instant::now();
    loop {
        wire.check(Instant::now())?;
        if let Some(result) = ready() {
            return Ok(result);
        } else if last_newline.elapsed().as_secs() >= 1 {
            last_newline = Instant::now();
            wire.send(b"\n")?;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// For a replica that has to know the length first: by way of a file, which is not kept.
fn send_with_length(
    replication: &Arc<Replication>,
    snapshot: Snapshot,
    job: Job,
    wire: &mut Wire,
) -> io::Result<()> {
    let path =
        replication.engine.settings.get().dir.join(format!("temp-sync-{}.rdb", std::process::id()));
    let mut snapshot = Some(snapshot);
    let written = std::thread::scope(|scope| {
        let writer = std::thread::Builder::new().spawn_scoped(scope, || {
            let file = (snapshot.take().expect("it is taken once"))
                .write_file(&replication.engine.keyspace, &replication.disk, &path, false)?
                .finish()
                .and_then(|_| replication.disk.open(&path, Open::Read));
            replication.disk.remove(&path).and(file)
        })?;
        keep_alive_until(wire, || writer.is_finished().then_some(()))
            .inspect_err(|_| job.progress().cancel())?;
        writer.join().map_err(|_| io::Error::other("the snapshot's thread panicked"))?
    });
    // It is still here if no thread could be had.
    snapshot.into_iter().for_each(|snapshot| snapshot.end(&replication.engine.keyspace));
    drop(job);
    let file = written?;
    wire.send(format!("${}\r\n", file.size()?).as_bytes())?;
    let (mut reader, mut buffer) = (FileReader::new(file, 0), vec![0; 256 * 1024]);
    while let len @ 1.. = io::Read::read(&mut reader, &mut buffer)? {
        wire.send(&buffer[..len])?;
    }
    Ok(())
}

/// The snapshot's way to the socket. It goes at the replica's pace for as long as that holds up
/// nobody else. When writers would have to wait, it queues instead, within the replica's limit.
struct Spool<'a> {
    wire: &'a mut Wire,
    replica: &'a Downstream,
    progress: Arc<Progress>,
    queued: VecDeque<u8>,
    relief_bytes: usize,
    overhead: Overhead,
}

impl Spool<'_> {
    /// Sends until nothing is queued, or until `may_stop` when the socket is full.
    fn drain(&mut self, may_stop: impl Fn(&mut Self) -> bool) -> io::Result<()> {
        let mut progress = Instant::now();
        loop {
            self.replica.spooled_bytes.store(self.queued.len() as u64, SeqCst);
            self.overhead.set(self.queued.capacity());
            self.wire.check(progress)?;
            match self.wire.try_send(self.queued.as_slices().0)? {
                0 if self.queued.is_empty() || may_stop(self) => return Ok(()),
                0 => self.wire.wait(PollFlags::OUT, None, POLL_INTERVAL)?,
                sent => {
                    self.queued.drain(..sent);
                    progress = Instant::now();
                }
            }
        }
    }
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = if self.queued.is_empty() { self.wire.try_send(bytes)? } else { 0 };
        self.queued.extend(&bytes[sent..]);
        self.relief_bytes = self.relief_bytes.saturating_sub(bytes.len());
        self.drain(|spool| {
            if spool.progress.writers_paused.load(Relaxed) {
                spool.relief_bytes = RELIEF_BYTES;
            }
            spool.relief_bytes > 0 || spool.progress.is_cancelled()
        })?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.drain(|_| false)?;
        self.wire.send(&[])
    }
}
