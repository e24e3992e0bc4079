//! Any bytes are read safely, to the same result whole or in runs, and what is read can be written.
#![no_main]

use std::io::{BufRead, BufReader};

use ringkeep::internals::codec::rdb::{
    Encoder, Format, Reader, Record, Result, dump_value, restore_value,
};
use ringkeep::internals::types::ValueRef;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let whole = read(data, false, check_round_trip);
    let cut_up = read(BufReader::with_capacity(1 + data.len() % 300, data), true, |_| {});
    assert_eq!(format!("{whole:?}"), format!("{cut_up:?}"));
});

/// The offset and length of each value. The checksum is not checked, or mutations would end there.
fn read(source: impl BufRead, in_runs: bool, check: fn(ValueRef)) -> Result<Vec<(u64, usize)>> {
    let mut values = Vec::new();
    let mut note = |record: Record| {
        if let Record::Entry(entry) = record
            && !entry.value.is_empty_collection()
        {
            check(entry.value.as_ref());
            values.push((entry.offset, entry.value.as_ref().len()));
        }
    };
    let mut reader = Reader::new(source, false)?;
    loop {
        if in_runs && let Some(run) = reader.next_run()? {
            let mut reader = run.reader();
            while let Some(record) = reader.next_record()? {
                note(record);
            }
        } else if let Some(record) = reader.next_record()? {
            note(record);
        } else {
            return Ok(values);
        }
    }
}

fn check_round_trip(value: ValueRef) {
    let restored = restore_value(&dump_value(value, true)).expect("what was written is readable");
    let [before, after] = [value, restored.as_ref()].map(|value| {
        let mut commands = Vec::new();
        Encoder::new(Format::Commands).entry(&mut commands, b"key", value, None);
        commands
    });
    match value {
        ValueRef::Set(_) | ValueRef::Hash(_) => assert_eq!(before.len(), after.len()),
        _ => assert_eq!(before, after),
    }
}
