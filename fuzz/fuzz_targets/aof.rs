//! Any bytes are read safely as a manifest and as a log, and a log cut at its fault is sound.
#![no_main]

use std::sync::Arc;

use ringkeep::internals::codec::annotation::{Annotation, FileKey};
use ringkeep::internals::persist::aof::{Fault, Manifest, Reader};

/// Parts of the input are separated by this byte, which no valid framing needs.
const SEPARATOR: u8 = 0xFE;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(manifest) = Manifest::parse(data) {
        let reread = Manifest::parse(manifest.to_text().as_bytes()).expect("its own text parses");
        assert_eq!(reread.to_text(), manifest.to_text());
    }
    let log = annotate(data);
    if let Err(fault) = read(&log) {
        let before_fault = read(&log[..fault.offset as usize]);
        assert!(before_fault.is_ok() || data.contains(&SEPARATOR), "{fault}: {before_fault:?}");
    }
});

/// Gives every second part a true annotation, since no mutation would find its checksums.
fn annotate(data: &[u8]) -> Vec<u8> {
    let (key, mut log) = (FileKey::random(), Vec::new());
    for (index, part) in data.split(|&byte| byte == SEPARATOR).enumerate() {
        if index % 2 == 1
            && let Some((&choice, commands)) = part.split_first()
        {
            let durable = if choice & 1 == 0 { 0 } else { log.len() as u64 };
            let is_flush = choice & 2 != 0;
            let annotation = Annotation { durable, is_flush, ..Annotation::of(commands) };
            log.extend(annotation.encode(key, log.len() as u64));
            let lost_bytes = usize::from(choice >> 4).min(commands.len());
            log.extend(&commands[..commands.len() - lost_bytes]);
        } else {
            log.extend(part);
        }
    }
    log
}

fn read(log: &[u8]) -> Result<(), Fault> {
    let mut reader = Reader::new(Arc::new(log.to_vec()), 0).expect("memory is readable");
    while let Some(span) = reader.next_span()? {
        assert_eq!(span.bytes, &log[span.bytes_offset as usize..][..span.bytes.len()]);
        let (mut commands, mut args) = (span.commands(), Vec::new());
        while commands.next(&mut args)?.is_some() {}
    }
    Ok(())
}
