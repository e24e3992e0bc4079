use super::*;
use crate::codec::annotation::{Annotation, FileKey};
use crate::codec::resp::write_command;

/// The key that `log` starts with, or a new one.
fn key_of(log: &[u8]) -> FileKey {
    Line::decode(log, 0).and_then(|line| line.key).unwrap_or_else(FileKey::random)
}

fn commands(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        write_command(&mut bytes, &line.split(' ').collect::<Vec<_>>());
    }
    bytes
}

/// Appends a batch, and returns its offset. `durable` is `None` if all before it was synced.
fn add_batch(log: &mut Vec<u8>, lines: &[&str], durable: Option<u64>) -> u64 {
    add_commands(log, &commands(lines), durable)
}

fn add_commands(log: &mut Vec<u8>, bytes: &[u8], durable: Option<u64>) -> u64 {
    let offset = log.len() as u64;
    let (is_flush, durable) = (bytes == commands(&["FLUSHALL"]), durable.unwrap_or(offset));
    let annotation = Annotation { is_flush, durable, time_ms: 5, ..Annotation::of(bytes) };
    log.extend(annotation.encode(key_of(log), offset));
    log.extend(bytes);
    offset
}

/// The file as `always` leaves it.
fn with_filler(log: &[u8], size: usize) -> Vec<u8> {
    let mut file = [log, &vec![0; size - log.len()]].concat();
    filler::fill(&mut file[log.len()..], log.len() as u64, key_of(log), log.len() as u64);
    file
}

/// The first word of every command that loads, and the fault that ends them.
fn scan(log: &[u8]) -> (String, Option<(FaultKind, u64)>) {
    let mut reader = Reader::new(Arc::new(log.to_vec()), 0).unwrap();
    let mut names = Vec::new();
    loop {
        match reader.next_span() {
            Ok(Some(span)) => {
                let (mut commands, mut args) = (span.commands(), Vec::new());
                while commands.next(&mut args).unwrap().is_some() {
                    names.push(String::from_utf8_lossy(args[0]).into_owned());
                    args.clear();
                }
            }
            ending => {
                return (names.join(" "), ending.err().map(|fault| (fault.kind, fault.offset)));
            }
        }
    }
}

fn long(name: &str) -> String {
    format!("{name} {}\0\0\0{}", "x".repeat(900), "y".repeat(900))
}

#[test]
fn every_changed_byte_is_damage_even_with_nothing_vouching_for_it() {
    let mut log = Vec::new();
    let starts = [&[][..], &["A 1", &long("B")], &["FLUSHALL"], &["C \0"]]
        .map(|lines| add_batch(&mut log, lines, Some(0)));
    assert_eq!(scan(&log), ("A B FLUSHALL C".into(), None));
    for at in 0..log.len() {
        for byte in [log[at] ^ 1, b'#', b'*', b'\n', 0].into_iter().filter(|&byte| byte != log[at])
        {
            let mut changed = log.clone();
            changed[at] = byte;
            let (kind, offset) =
                scan(&changed).1.unwrap_or_else(|| panic!("{byte} at {at} went unnoticed"));
            let start = *starts.iter().rfind(|&&start| start <= at as u64).unwrap();
            assert!((start..=at as u64).contains(&offset), "{byte} at {at}: {offset}");
            // Only a zero can be the work of a power cut.
            assert!(kind == FaultKind::Damaged || byte == 0, "{byte} at {at}");
        }
    }
}

#[test]
fn a_lost_sector_is_a_tear_unless_a_later_batch_says_it_was_synced() {
    let mut log = Vec::new();
    add_batch(&mut log, &["A"], None);
    let second = add_batch(&mut log, &[&long("B")], None);
    add_batch(&mut log, &["C"], Some(second));
    for hole in [second as usize..512, 512..1024] {
        let mut torn = log.clone();
        torn[hole].fill(0);
        assert_eq!(scan(&torn), ("A".into(), Some((FaultKind::Torn, second))));
        add_batch(&mut torn, &[], None);
        assert_eq!(scan(&torn), ("A".into(), Some((FaultKind::Damaged, second))));
    }
}

#[test]
fn any_cut_leaves_whole_batches_and_whole_transactions() {
    let mut log = commands(&["A"]);
    let transaction = log.len() as u64;
    log.extend(
        [commands(&["multi", &long("B")]), b"#TS:7\r\n".to_vec(), commands(&["exec"])].concat(),
    );
    let batch = add_batch(&mut log, &["C", "D"], None);
    for length in 0..log.len() as u64 {
        let (names, end) = match length {
            _ if length < transaction => ("", 0),
            _ if length < batch => ("A", transaction),
            _ => ("A multi B exec", batch),
        };
        for zeros in [0, 3000] {
            let cut = [&log[..length as usize], &vec![0; zeros]].concat();
            assert_eq!(
                scan(&cut),
                (names.into(), (length > end).then_some((FaultKind::Torn, end))),
                "{length}"
            );
        }
    }
}

#[test]
fn a_flush_may_be_deleted_with_or_without_its_annotation() {
    for (later, deleted_annotation) in
        [(&[][..], 0), (&[], ANNOTATION_BYTES), (&["B"], 0), (&["B"], ANNOTATION_BYTES)]
    {
        let mut log = Vec::new();
        add_batch(&mut log, &["A"], None);
        let start = add_batch(&mut log, &["FLUSHALL"], None) as usize + ANNOTATION_BYTES;
        let end = log.len();
        if !later.is_empty() {
            add_batch(&mut log, later, None);
        }
        log.drain(start - deleted_annotation..end);
        assert_eq!(scan(&log), ([&["A"], later].concat().join(" "), None));
    }
}

#[test]
fn text_that_is_not_commands_is_damage() {
    let first = commands(&["A"]);
    let after = commands(&[&long("B")]);
    for junk in
        [&b"junk\r\n"[..], b"*0\r\n", b"*1\r\n$1\r\nAB\r\n", b"*-1\r\n", &[0; 600], &[b'#'; 2000]]
    {
        let log = [&first, junk, &after].concat();
        assert_eq!(scan(&log), ("A".into(), Some((FaultKind::Damaged, first.len() as u64))));
    }
}

#[test]
fn a_length_beyond_the_file_allocates_nothing() {
    let huge = Fingerprint { length: (1 << 40) - 1, ..Fingerprint::default() };
    let annotation =
        Annotation { commands: huge, ..Annotation::default() }.encode(FileKey::random(), 0);
    for log in
        [&annotation[..], b"*2000000000\r\n$1\r\na\r\n", b"*1\r\n$9000000000000000000\r\nabc"]
    {
        assert_eq!(scan(log), (String::new(), Some((FaultKind::Torn, 0))));
    }
}

#[test]
fn spans_carry_the_time_that_the_log_gives() {
    let mut log = Vec::new();
    add_batch(&mut log, &["A"], None);
    log.extend([commands(&["B"]), b"#TS:7\r\n".to_vec(), commands(&["C"])].concat());
    let mut reader = Reader::new(Arc::new(log), 0).unwrap();
    let times: Vec<_> =
        std::iter::from_fn(|| reader.next_span().unwrap().map(|span| span.time_ms)).collect();
    assert_eq!(times, [Some(5), None, Some(7000)]);
}

#[test]
fn a_stored_log_vouches_for_nothing() {
    let (mut other, mut old) = (Vec::new(), Vec::new());
    for _ in 0..30 {
        add_batch(&mut other, &[&long("X")], None);
        old.extend(Annotation::seal(old.len() as u64 + 5000).encode_as_version_1());
    }
    let mut log = Vec::new();
    add_batch(&mut log, &["A"], None);
    for stored in [other, old, log.repeat(30)] {
        let (mut log, mut set) = (log.clone(), Vec::new());
        write_command(&mut set, &[&b"SET"[..], &[b'k'; 600], &stored]);
        let start = add_commands(&mut log, &set, None);
        let expected = ("A".into(), Some((FaultKind::Torn, start)));
        assert_eq!(scan(&log[..log.len() - 9]), expected);
        log[start as usize..512].fill(0);
        assert_eq!(scan(&log), expected);
        let mut reader = Reader::new(Arc::new(log), 0).unwrap();
        while reader.next_span().is_ok() {}
        assert_eq!(reader.skip_fault(), Ok(false));

        let line = Annotation::of(&set).encode_as_version_1();
        for torn in [[&line, &set[..set.len() - 9]].concat(), set[..set.len() - 9].to_vec()] {
            assert_eq!(scan(&torn), (String::new(), Some((FaultKind::Torn, 0))));
        }
    }
}

#[test]
fn a_copy_that_is_overtaken_at_any_byte_loads_what_was_there_when_it_passed() {
    for (shift, comment) in
        (460..520).flat_map(|shift| [(shift, ""), (shift, "#TS:1700000000\r\n")])
    {
        let mut log = Vec::new();
        add_batch(&mut log, &[&format!("A {}", "x".repeat(shift - 113))], None);
        let (end, earlier) = (log.len(), with_filler(&log, 4096));
        assert_eq!(scan(&earlier), ("A".into(), None));
        log.extend(comment.as_bytes());
        add_batch(&mut log, &[&long("B")], None);
        add_batch(&mut log, &["C"], None);
        let later = with_filler(&log, 4096);
        // The same as a line's second byte being changed to a blank, which must cost nothing.
        let copy = [&earlier[..end + 2], &later[end + 2..]].concat();
        assert_eq!(scan(&copy), ("A B C".into(), None));
        for passed in (end + 3..end + 40).chain([1024, 2048]) {
            let copy = [&earlier[..passed], &later[passed..]].concat();
            assert_eq!(scan(&copy), ("A".into(), Some((FaultKind::Torn, end as u64))), "{passed}");
        }
        // A read that meets a write, like a power cut, may get any of its sectors.
        for stale in [512..1024, 1024..1536] {
            let mut copy = later.clone();
            copy[stale.clone()].copy_from_slice(&earlier[stale.clone()]);
            let (names, fault) = scan(&copy);
            assert_eq!((&*names, fault.unwrap().0), ("A", FaultKind::Torn), "{shift} {stale:?}");
            copy[stale].fill(0);
            assert_eq!(scan(&copy).1.unwrap().0, FaultKind::Damaged);
        }
    }
}

#[test]
fn a_write_that_stopped_inside_its_last_sector_is_a_tear() {
    let mut log = Vec::new();
    add_batch(&mut log, &["A"], None);
    let before = with_filler(&log, 4096);
    let second = add_batch(&mut log, &[&long("B")], None);
    for stop in log.len() / 512 * 512..log.len() {
        let (mut file, end) = (with_filler(&log, 4096), (stop + 1).next_multiple_of(512));
        file[stop..end].copy_from_slice(&before[stop..end]);
        assert_eq!(scan(&file), ("A".into(), Some((FaultKind::Torn, second))), "at {stop}");
    }
}

#[test]
fn stored_filler_does_not_excuse_damage() {
    let (mut log, mut set) = (Vec::new(), Vec::new());
    add_batch(&mut log, &["A"], None);
    for shift in 0..512 {
        let mut log = log.clone();
        set.clear();
        write_command(&mut set, &[&b"SET"[..], &vec![b'k'; shift], &with_filler(&log, 2048)]);
        let start = add_commands(&mut log, &set, None);
        log[start as usize + 102] ^= 1;
        assert_eq!(scan(&log), ("A".into(), Some((FaultKind::Damaged, start))));
    }
}

#[test]
fn reading_goes_on_after_damage_even_to_the_start() {
    let mut log = Vec::new();
    let starts = [&long("A"), &long("B"), "C"].map(|line| add_batch(&mut log, &[line], None));
    for (hole, next) in [(0..512, starts[1]), (600..700, starts[1]), (1800..2600, starts[2])] {
        let mut damaged = log.clone();
        damaged[hole].fill(0);
        let mut reader = Reader::new(Arc::new(damaged), 0).unwrap();
        while reader.next_span().is_ok() {}
        assert_eq!((reader.skip_fault(), reader.offset()), (Ok(true), next));
    }
}
