//! HyperLogLog: estimates of how many distinct elements were added, kept in strings.

mod dense;
#[cfg(target_arch = "x86_64")]
mod dense_avx2;
mod estimate;
mod sketch;
mod sparse;

use self::sketch::{Corrupt, REGISTERS, Registers, Sketch};
use super::prelude::*;
use crate::store::keyspace::{Expiry, Ttl, View};

const HLL: &[C] = &[C::HYPERLOGLOG];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("pfadd", -2, pfadd, &[F::WRITE, F::DENYOOM, F::FAST], HLL).key(1, Write),
    Command::new("pfcount", -2, pfcount, &[F::READONLY, F::MAY_REPLICATE], HLL).keys(1, -1, 1, Read),
    Command::new("pfmerge", -2, pfmerge, &[F::WRITE, F::DENYOOM], HLL).key(1, ReadWrite).keys(2, -1, 1, Read),
    Command::new("pfdebug", 3, pfdebug, &[F::WRITE, F::DENYOOM, F::ADMIN], HLL).key(2, Read),
    Command::new("pfselftest", 1, pfselftest, &[F::ADMIN], HLL),
];

const ADDED: Event = Event::string("pfadd");

impl From<Corrupt> for Error {
    fn from(Corrupt: Corrupt) -> Self {
        Error::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn open<'a>(db: &'a mut View, key: &[u8]) -> Result<Option<Sketch<'a>>, Error> {
    const NOT_A_SKETCH: &str = "WRONGTYPE Key is not a valid HyperLogLog string value.";
    db.text(key)?.map(|text| Sketch::open(text)?.ok_or(Error::fixed(NOT_A_SKETCH))).transpose()
}

fn pfadd(cx: &mut DataContext, args: Args) -> CommandResult {
    let key = args[1];
    let observations = args[2..].iter().map(|element| estimate::observe(element));
    let is_dense = open(cx.db, key)?.is_some_and(|sketch| sketch.is_dense());
    let changes = if is_dense && let Some(bytes) = cx.db.flat_text_mut(key) {
        let raised = observations.filter(|&(at, value)| dense::raise(bytes, at, value)).count();
        if raised > 0 {
            sketch::mark_stale(bytes);
        }
        raised
    } else {
        rewrite(cx, key, |sketch, sparse_bytes_max| {
            raise_all(sketch, observations, sparse_bytes_max)
        })?
    };
    cx.db.changed(key, ADDED, changes);
    cx.reply.flag(changes > 0);
    Ok(())
}

fn raise_all(
    sketch: &mut Sketch,
    mut values: impl Iterator<Item = (usize, u8)>,
    sparse_bytes_max: usize,
) -> Result<usize, Corrupt> {
    values.try_fold(0, |raised, (register, value)| {
        Ok(raised + usize::from(sketch.raise(register, value, sparse_bytes_max)?))
    })
}

/// Lets `change` work on a copy of the sketch, or on a new one, so that damage found halfway
/// changes nothing. Returns the changes that it counted, with one more for a new key.
fn rewrite(
    cx: &mut DataContext,
    key: &[u8],
    change: impl FnOnce(&mut Sketch, usize) -> Result<usize, Corrupt>,
) -> Result<usize, Error> {
    let existing = open(cx.db, key)?;
    let created = usize::from(existing.is_none());
    let mut sketch = existing.unwrap_or_default();
    let changes = created + change(&mut sketch, cx.config.hll_sparse_max_bytes)?;
    if changes > 0 {
        let mut bytes = sketch.into_bytes();
        sketch::mark_stale(&mut bytes);
        cx.db.set_text(key, &bytes, Ttl::Keep);
    }
    Ok(changes)
}

/// Lifts `registers` to the union of the sketches at `keys`. Returns whether any of them is dense.
fn unite(db: &mut View, keys: Args, registers: &mut Registers) -> Result<bool, Error> {
    let mut any_dense = false;
    for key in keys {
        if let Some(sketch) = open(db, key)? {
            any_dense |= sketch.is_dense();
            sketch.merge_into(registers)?;
        }
    }
    Ok(any_dense)
}

fn pfcount(cx: &mut DataContext, args: Args) -> CommandResult {
    let count = match args[1..] {
        [key] => count_and_cache(cx, key)?,
        _ => {
            let mut registers = [0; REGISTERS];
            unite(cx.db, &args[1..], &mut registers)?;
            sketch::count_registers(&registers)
        }
    };
    cx.reply.int(count as i64);
    Ok(())
}

fn count_and_cache(cx: &mut DataContext, key: &[u8]) -> Result<u64, Error> {
    let Some(sketch) = open(cx.db, key)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    // A replica, or a primary whose writes are paused, changes nothing on a client's account.
    if cx.db.expiry != Expiry::Hide
        && let Some(bytes) = cx.db.flat_text_mut(key)
    {
        sketch::cache_count(bytes, count);
        // Logged to keep copies identical. The count follows from the registers, so this read
        // need not wait for the disk.
        cx.db.log_incidental(&[b"PFCOUNT", key]);
    }
    Ok(count)
}

fn pfmerge(cx: &mut DataContext, args: Args) -> CommandResult {
    let mut registers = [0; REGISTERS];
    let any_dense = unite(cx.db, &args[1..], &mut registers)?;
    rewrite(cx, args[1], |sketch, sparse_bytes_max| {
        if any_dense {
            // The target is one of the sources, so none of its registers falls.
            sketch.set_dense(&registers);
        } else {
            raise_all(sketch, sketch::raised_registers(&registers), sparse_bytes_max)?;
        }
        Ok(1)
    })?;
    cx.db.changed(args[1], ADDED, 1);
    cx.reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut DataContext, args: Args) -> CommandResult {
    let (action, key) = (args[1], args[2]);
    let mut sketch = open(cx.db, key)?.ok_or(Error::new("The specified key does not exist"))?;
    let was_sparse = !sketch.is_dense();
    if is(action, "encoding") {
        cx.reply.status(if was_sparse { "sparse" } else { "dense" });
    } else if is(action, "decode") {
        if !was_sparse {
            return Err(Error::new("HLL encoding is not sparse"));
        }
        cx.reply.bulk(sparse::runs(sketch.body()).map(describe).collect::<Vec<_>>().join(" "));
    } else if is(action, "todense") || is(action, "getreg") {
        sketch.make_dense()?;
        if is(action, "getreg") {
            let mut registers = [0; REGISTERS];
            sketch.merge_into(&mut registers)?;
            cx.reply.array(REGISTERS);
            registers.iter().for_each(|&value| cx.reply.count(value.into()));
        } else {
            cx.reply.flag(was_sparse);
        }
        if was_sparse {
            let bytes = sketch.into_bytes();
            cx.db.set_text(key, &bytes, Ttl::Keep);
            cx.db.changed_quietly(key, 1);
        }
    } else {
        return Err(Error::from_parts(&[b"ERR Unknown PFDEBUG subcommand '", action, b"'"]));
    }
    Ok(())
}

fn describe(run: sparse::Run) -> String {
    match (run.value, run.width_bytes) {
        (0, 1) => format!("z:{}", run.len),
        (0, _) => format!("Z:{}", run.len),
        (value, _) => format!("v:{value},{}", run.len),
    }
}

fn pfselftest(cx: &mut DataContext, _: Args) -> CommandResult {
    sketch::self_test(fastrand::u64(..), cx.config.hll_sparse_max_bytes)
        .map_err(|failure| Error::new(format!("TESTFAILED {failure}")))?;
    cx.reply.ok();
    Ok(())
}
