//! The snapshot without keys that `redis-cli --functions-rdb` asks for. It needs no job and no cut.

use std::io;
use std::time::{Duration, Instant};

use super::Replication;
use super::wire::Wire;
use crate::base::REDIS_VERSION;
use crate::codec::rdb::{Checksum, Encoder, Format};

pub fn send(
    replication: &Replication,
    wire: &mut Wire,
    with_functions: bool,
    announces: bool,
) -> io::Result<()> {
    let (engine, asked_at) = (&replication.engine, Instant::now());
    let (libraries, batch) =
        engine.atomically(|_| (engine.scripts.libraries(), engine.journal.last_batch()));
    // As for a full sync: nobody is sent what clients may not see yet.
    while engine.journal.released() < batch {
        wire.check(asked_at)?;
        std::thread::sleep(Duration::from_millis(1));
    }
    let (mut encoder, mut rdb) = (Encoder::new(Format::Rdb { compress: true }), Vec::new());
    encoder.header(&mut rdb, false);
    encoder.aux(&mut rdb, "redis-ver", REDIS_VERSION.as_bytes());
    for code in libraries.iter().filter(|_| with_functions) {
        encoder.function(&mut rdb, code);
    }
    let mut checksum = Checksum::default();
    checksum.update(&rdb);
    encoder.footer(&mut rdb, Some(checksum));
    if announces {
        // An id of no stream, since nothing may continue from this.
        wire.send(format!("+FULLRESYNC {} 0\r\n", crate::base::new_id()).as_bytes())?;
    }
    wire.send(format!("${}\r\n", rdb.len()).as_bytes())?;
    wire.send(&rdb)
}
