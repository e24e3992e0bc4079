//! The codec against itself and against records written out by hand. Real servers check it in
//! `tests/storage/interchange`.

use std::io::{self, BufRead, BufReader, Read, Write};

use super::output::{Item, Source};
use super::*;
use crate::types::stream::{Delivery, GroupBuilder, History, StreamBuilder, StreamId};
use crate::types::{Draft, Hash, List, Rope, Set, Stream, Value, ValueRef, ZSet};

const COMPRESSED: Format = Format::Rdb { compress: true };

fn stream(elements: &[Vec<u8>]) -> Stream {
    let id =
        |index: usize| StreamId { ms: 1 + index as u64 / 2, seq: u64::MAX - 1 + index as u64 % 2 };
    let mut builder = StreamBuilder::default();
    for (index, element) in elements.iter().enumerate() {
        let name = if index % 5 == 4 { element } else { &b"field"[..] };
        builder.push(id(index), [(name, &element[..])].into_iter()).unwrap();
        if index % 50 == 49 {
            builder.start_node();
        }
    }
    let history = History { last_id: StreamId::MAX, max_deleted_id: id(0), entries_added: 1 << 40 };
    let mut stream = builder.finish(elements.len() as u64, history).unwrap();
    let mut group = GroupBuilder::new(id(1), None);
    group.add_pending(id(1), Delivery { time_ms: 5, count: 3 }).unwrap();
    group.add_consumer(b"ann", 7, 7).unwrap();
    group.assign(id(1), b"ann").unwrap();
    group.finish(b"workers", &mut stream).unwrap();
    stream
}

/// A value of each type, made of `elements`.
fn values(elements: &[Vec<u8>]) -> Vec<Value> {
    let (mut list, mut set, mut zset) =
        (Draft::<List>::default(), Draft::<Set>::default(), ZSet::default());
    let (mut hash, mut expiring) = (Hash::default(), Hash::default());
    for (index, element) in elements.iter().enumerate() {
        list.edit().push_back(element);
        set.edit().insert(element);
        zset.insert(element, [f64::NEG_INFINITY, 0.1, -0.0][index % 3]);
        hash.insert(element, b"value");
        expiring.insert(element, element);
        expiring.set_expiry_ms(element, (index % 2 == 0).then_some(9_000_000 - index as i64));
    }
    let text = Value::Text(Rope::from(&elements.concat()[..]));
    let stream = Value::Stream(Box::new(stream(elements)));
    let hashes = [Value::Hash(hash), Value::Hash(expiring)];
    [text, list.into_value(), set.into_value(), Value::ZSet(zset), stream]
        .into_iter()
        .chain(hashes)
        .collect()
}

fn small_values() -> Vec<Value> {
    values(&["", "007", "-129", "70000", &"ab".repeat(30)].map(Vec::from))
}

fn large_values() -> Vec<Value> {
    let mut noise = vec![0; 150_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let numbered = (0..3000).map(|index| format!("element {index}").into_bytes());
    values(&numbered.chain([noise, vec![7; 400_000]]).collect::<Vec<_>>())
}

fn file(format: Format, values: &[Value]) -> Vec<u8> {
    let (mut encoder, mut out) = (Encoder::new(format), Vec::new());
    encoder.header(&mut out, true);
    encoder.aux(&mut out, "ctime", b"17");
    encoder.function(&mut out, b"code");
    encoder.select_db(&mut out, 300);
    encoder.resize_db(&mut out, values.len() as u64, 0);
    for (index, value) in values.iter().enumerate() {
        encoder.entry(&mut out, &[index as u8], value.as_ref(), (index % 2 == 1).then_some(99));
    }
    let mut checksum = Checksum::default();
    checksum.update(&out);
    encoder.footer(&mut out, Some(checksum));
    out
}

/// Equal for equal values, whatever order they keep their elements in.
fn describe(value: ValueRef) -> Vec<u8> {
    if !matches!(value, ValueRef::Set(_) | ValueRef::Hash(_)) {
        let mut commands = Vec::new();
        Encoder::new(Format::Commands).entry(&mut commands, b"k", value, None);
        return commands;
    }
    let mut items = Vec::new();
    let collect = |item: Item| {
        match item {
            Item::Element(member) => items.push(member.to_vec()),
            Item::Field(name, value, ms) => {
                items.push([name, value, format!("{ms:?}").as_bytes()].join(&b'='));
            }
            _ => unreachable!(),
        }
        Ok(())
    };
    Source::Borrowed(value).walk(collect).unwrap();
    items.sort();
    items.join(&b' ')
}

type Described = (u64, Vec<u8>, Option<i64>, Vec<u8>);

fn entries(mut reader: Reader<impl BufRead>, in_runs: bool) -> Result<Vec<Described>> {
    let mut all = Vec::new();
    loop {
        if in_runs && let Some(run) = reader.next_run()? {
            all.extend(entries(run.reader(), false)?);
            continue;
        }
        match reader.next_record()? {
            Some(Record::Entry(Entry { db, key, expiry_ms, value, .. })) => {
                all.push((db, key.to_vec(), expiry_ms, describe(value.as_ref())));
            }
            Some(_) => {}
            None => return Ok(all),
        }
    }
}

/// The one entry of a file without a checksum, or its error.
fn only_entry(magic: &str, record: &[u8]) -> String {
    let file = [magic.as_bytes(), record, b"\xff\0\0\0\0\0\0\0\0"].concat();
    match Reader::new(&file[..], true).and_then(|reader| entries(reader, true)) {
        Ok(entries) => String::from_utf8_lossy(&entries[0].3).into_owned(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn values_survive_any_buffer_size_read_directly_or_in_runs() {
    let cases = [(small_values(), [1, 7, 100]), (large_values(), [1000, 70_000, 1 << 24])];
    for (values, capacities) in cases {
        let expected = values.iter().enumerate().map(|(index, value)| {
            (300, vec![index as u8], (index % 2 == 1).then_some(99), describe(value.as_ref()))
        });
        let expected: Vec<Described> = expected.collect();
        for (capacity, compress) in capacities.into_iter().zip([true, false, true]) {
            let file = [&file(Format::Rdb { compress }, &values)[..], b"what follows"].concat();
            for in_runs in [false, true] {
                let mut source = BufReader::with_capacity(capacity, &file[..]);
                assert!(
                    entries(Reader::new(&mut source, true).unwrap(), in_runs).unwrap() == expected
                );
                assert_eq!(io::read_to_string(source).unwrap(), "what follows");
            }
        }
    }
}

#[test]
fn a_large_entry_is_the_same_bytes_in_bounded_writes() {
    #[derive(Default)]
    struct Bounded(Vec<u8>);
    impl Write for Bounded {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            assert!(bytes.len() <= 129 * 1024, "{} bytes at once", bytes.len());
            self.0.write(bytes)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    for value in large_values() {
        for format in [COMPRESSED, Format::Rdb { compress: false }, Format::Commands] {
            let (mut encoder, mut whole) = (Encoder::new(format), Vec::new());
            encoder.entry(&mut whole, b"key", value.as_ref(), Some(5));
            let mut streamed = Bounded::default();
            encoder.large_entry(&mut streamed, b"key", value.clone(), Some(5)).unwrap();
            assert!(streamed.0 == whole);
        }
    }
}

#[test]
fn every_cut_and_every_changed_byte_is_reported_with_an_offset() {
    let file = file(COMPRESSED, &small_values());
    assert_eq!(verify(&file[..]).unwrap(), file.len() as u64);
    for at in 0..file.len() {
        let error = verify(&file[..at]).unwrap_err();
        assert!(matches!(error.problem(), Problem::Truncated), "{error}");
        assert_eq!(error.offset(), at as u64);
        for flip in [0x01, 0x80, 0xFF] {
            let mut damaged = file.clone();
            damaged[at] ^= flip;
            // Version 2 has no checksum, and the data is intact.
            if !damaged.starts_with(b"REDIS0002") {
                assert!(verify(&damaged[..]).unwrap_err().offset() <= file.len() as u64);
            }
        }
    }
}

#[test]
fn the_reader_never_waits_for_bytes_past_the_footer() {
    struct Silent;
    impl Read for Silent {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::TimedOut.into())
        }
    }
    let file = file(COMPRESSED, &small_values());
    let reader = Reader::new(BufReader::new((&file[..]).chain(Silent)), true).unwrap();
    assert_eq!(entries(reader, true).unwrap().len(), 7);
}

#[test]
fn type_22_is_chosen_by_the_magic() {
    assert_eq!(only_entry("REDIS0012", b"\x16\x01k\x01\x09\x01f\x01v"), "f=v=Some(9)");
    let valkey =
        b"\x16\x01k\x02\x01f\x01v\x09\0\0\0\0\0\0\0\x01g\x01w\xff\xff\xff\xff\xff\xff\xff\xff";
    assert_eq!(only_entry("VALKEY080", valkey), "f=v=Some(9) g=w=None");
    let packed = b"\x17\x01k\x0f\x0f\0\0\0\x03\0\x81f\x02\x81v\x02\x09\x01\xff";
    assert_eq!(only_entry("REDIS0012", packed), "f=v=Some(9)");
    assert_eq!(only_entry("VALKEY081", valkey), "f=v=Some(9) g=w=None");
    assert!(only_entry("VALKEY080", packed).starts_with("at offset 9: type 23"));
}

#[test]
fn every_dialect_reads_back_as_the_same_values() {
    let read =
        |format| entries(Reader::new(&file(format, &small_values())[..], true).unwrap(), true);
    for dialect in [Dialect::Common, Dialect::Redis8, Dialect::Valkey9] {
        assert_eq!(
            read(Format::RdbIn { dialect, compress: true }).unwrap(),
            read(COMPRESSED).unwrap()
        );
    }
}

const TEMPLATE_7: &[u8] = b"\xf2\x07\x02\x01a\x01b";
/// A listpack of the id 7 and the values "x" and 5.
const PACKED_VALUES: &[u8] = b"\x0e\x0e\0\0\0\x03\0\x07\x01\x81x\x02\x05\x01\xff";

#[test]
fn templated_hashes_load_in_every_form() {
    let packed_names = b"\0\x0d\x0d\0\0\0\x02\0\x81a\x02\x81b\x02\xff";
    let (counted_names, values) = (b"\x01\x02\x01a\x01b", b"\x01x\xc0\x05");
    let forms: [[&[u8]; 3]; 6] = [
        [b"\x1d\x01k", packed_names, PACKED_VALUES],
        [b"\x1d\x01k", counted_names, PACKED_VALUES],
        [TEMPLATE_7, b"\x1e\x01k", PACKED_VALUES],
        [b"\x1f\x01k", packed_names, values],
        [b"\x1f\x01k", counted_names, values],
        [TEMPLATE_7, b"\x20\x01k\x07", values],
    ];
    for form in forms {
        assert_eq!(only_entry("REDIS0015", &form.concat()), "a=x=None b=5=None");
    }
}

#[test]
fn templates_that_do_not_fit_are_refused() {
    let cases: [([&[u8]; 3], &str); 7] = [
        ([TEMPLATE_7, TEMPLATE_7, b""], "template appears twice"),
        ([TEMPLATE_7, b"\x20\x01k\x08", b"\0\0"], "template is not defined"),
        ([b"\xf2\x07\x00", b"", b""], "has no fields"),
        ([b"\xf2\x07\x01\x01a", b"\x1e\x01k", PACKED_VALUES], "more values than"),
        ([b"\xf2\x07\x03\x01a\x01b\x01c", b"\x1e\x01k", PACKED_VALUES], "element is missing"),
        ([b"\xf2\x07\x02\x01a\x01a", b"\x1e\x01k", PACKED_VALUES], "field appears twice"),
        ([b"\xf2\x07\x81\x7f\xff\xff\xff\xff\xff\xff\xff", b"", b""], "unknown length"),
    ];
    for (parts, expected) in cases {
        let message = only_entry("REDIS0015", &parts.concat());
        assert!(message.contains(expected), "{message}");
    }
}

/// In Valkey's envelope, with LZ4 and with zstd.
fn enveloped(rdb: &[u8]) -> [Vec<u8>; 2] {
    use lz4_flex::frame::{FrameEncoder, FrameInfo};
    use ruzstd::encoding::{CompressionLevel, compress_to_vec};
    let info = FrameInfo::new().content_checksum(true);
    let mut lz4 = FrameEncoder::with_frame_info(info, b"VCS\x01\x01\0\x01".to_vec());
    lz4.write_all(rdb).unwrap();
    let zstd = compress_to_vec(rdb, CompressionLevel::Fastest);
    [lz4.finish().unwrap(), [b"VCS\x01\x02\0\x01", &zstd[..]].concat()]
}

#[test]
fn a_compressed_file_is_read_to_the_end_of_its_frame_and_no_further() {
    let rdb = file(Format::Rdb { compress: false }, &small_values());
    let expected = entries(Reader::new(&rdb[..], true).unwrap(), false).unwrap();
    for file in enveloped(&rdb) {
        let followed = [&file[..], b"what follows"].concat();
        assert_eq!(verify(&followed[..]).unwrap(), file.len() as u64);
        let mut source = BufReader::with_capacity(1, &followed[..]);
        assert_eq!(entries(Reader::new(&mut source, true).unwrap(), true).unwrap(), expected);
        assert_eq!(io::read_to_string(source).unwrap(), "what follows");
    }
    for file in enveloped(&[&rdb[..], b"x"].concat()) {
        assert!(verify(&file[..]).unwrap_err().to_string().ends_with("goes on after the RDB"));
    }
}

#[test]
fn no_cut_or_changed_byte_of_a_compressed_file_gives_other_data() {
    let rdb = file(Format::Rdb { compress: false }, &small_values());
    let read = |file: &[u8]| Reader::new(file, true).and_then(|reader| entries(reader, false));
    let expected = read(&rdb).unwrap();
    for file in enveloped(&rdb) {
        for at in 0..file.len() {
            let error = verify(&file[..at]).unwrap_err();
            assert!(matches!(error.problem(), Problem::Truncated), "{error}");
            let mut damaged = file.clone();
            damaged[at] ^= 1 << (at % 8);
            match read(&damaged) {
                Ok(entries) => assert_eq!(entries, expected),
                Err(error) => assert!(!matches!(error.problem(), Problem::Io(_)), "{error}"),
            }
        }
    }
}

#[test]
fn hints_and_later_versions_are_read_past() {
    let record = b"\xf4\x01\x02\x03\xf8\x05\xf9\x06\xfd\x01\0\0\0\x02\x01k\x01\x01m";
    assert_eq!(only_entry("REDIS0013", record), "m");
}

#[test]
fn later_stream_layouts_load_unless_their_additions_are_used() {
    let stream = |kind: u8, tail: &[u8]| {
        let with_one_group = b"\x01k\0\0\x05\0\0\0\0\0\0\x01\x01g\x05\0\0\0\0";
        only_entry("REDIS0014", &[&[kind][..], with_one_group, tail].concat())
    };
    let plain = stream(21, b"");
    assert!(plain.contains("XGROUP"), "{plain}");
    assert_eq!(stream(26, b"\x09\x09\0\0\0"), plain);
    assert_eq!(stream(27, b"\0\x09\x09\0\0\0"), plain);
    assert!(stream(26, b"\x09\x09\x01").ends_with("idempotent producers is not supported"));
    assert!(stream(27, b"\x01").ends_with("XNACK is not supported"));
}

#[test]
fn an_odd_stream_history_becomes_commands_that_xsetid_accepts() {
    let last_5_deleted_9 = b"\x13\x01k\0\0\x05\0\0\0\x09\0\x81\xff\0\0\0\0\0\0\0\0";
    let commands = only_entry("REDIS0010", last_5_deleted_9);
    let words: Vec<_> = commands.lines().filter(|line| !line.starts_with(['*', '$'])).collect();
    let expected = "XSETID k 9-0 ENTRIESADDED 9223372036854775807 MAXDELETEDID 9-0 XSETID k 5-0";
    assert!(words.join(" ").ends_with(expected), "{words:?}");
}

#[test]
fn what_cannot_be_held_is_refused_by_name() {
    let cases: [(&str, &[u8], &str); 16] = [
        ("RIDES0010", b"", "not an RDB file"),
        ("REDIS0000", b"", "RDB version REDIS0000 is not"),
        ("REDIS0080", b"", "RDB version REDIS0080 is not"),
        ("VALKEY082", b"", "RDB version VALKEY082 is not"),
        ("VALKEY081", b"\x17", "type 23 (a path hash) of VALKEY081"),
        ("REDIS0014", b"\x1c", "type 28 (an array) of REDIS0014"),
        ("REDIS0014", b"\x1d", "type 29 of REDIS0014"),
        ("VCS\x01\x03\0\x01", b"", "the compressed stream VCS"),
        ("REDIS0013", b"\x40", "type 64 of REDIS0013"),
        ("REDIS0009", b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00", "module 'ReJSON-RL'"),
        ("REDIS0009", b"\x02\x01k\x02\x01m\x01m", "offset 15, in key \"k\": damaged data: a set"),
        ("REDIS0009", b"\x04\x01k\x02\x01f\x00\x01f\x00", "field appears twice"),
        ("REDIS0009", b"\x05\x01k\x01\x01m\0\0\0\0\0\0\xf8\x7f", "not a number"),
        ("REDIS0006", b"\x03\x01k\x01\x01m\xfd", "not a number"),
        ("REDIS0009", b"\x00\x01k\x81\x7f\xff\xff\xff\xff\xff\xff\xff", "unexpected end"),
        ("REDIS0009", b"\x00\x01k\xc3\x02\x80\x7f\xff\xff\xff\x00a", "invalid LZF"),
    ];
    for (magic, record, expected) in cases {
        let message = only_entry(magic, record);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn commands_hold_at_most_64_elements() {
    let mut list = Draft::<List>::default();
    (0..130).for_each(|_| list.edit().push_back(b"x"));
    let commands = String::from_utf8(describe(ValueRef::List(list.read()))).unwrap();
    let counts: Vec<_> = commands.lines().filter(|line| line.starts_with('*')).collect();
    assert_eq!(counts, ["*66", "*66", "*4"]);
}

#[test]
fn payloads_round_trip_and_are_sealed() {
    for value in small_values() {
        let mut payload = dump_value(value.as_ref(), true);
        assert_eq!(describe(restore_value(&payload).unwrap().as_ref()), describe(value.as_ref()));
        payload[1] ^= 1;
        assert_eq!(restore_value(&payload).err(), Some(PayloadError::Seal));
    }
    let empty = dump_value(ValueRef::Set(Default::default()), true);
    assert_eq!(restore_value(&empty).err(), Some(PayloadError::Format));
    assert_eq!(restore_functions(&empty), Err(PayloadError::Format));
    let libraries = [b"one".to_vec(), b"two".repeat(50)];
    let payload = dump_functions(libraries.iter().map(Vec::as_slice));
    assert_eq!(restore_functions(&payload).unwrap(), libraries);
}

#[test]
fn compression_resumes_after_a_long_run_of_noise() {
    let (mut encoder, mut random) = (Encoder::new(COMPRESSED), fastrand::Rng::with_seed(1));
    let mut shrinks = |text: &[u8]| {
        let mut out = Vec::new();
        encoder.entry(&mut out, b"", ValueRef::Text(crate::types::Text::Flat(text)), None);
        out.len() < text.len()
    };
    for (len, plain_max) in [(100, 12), (1000, 0)] {
        for _ in 0..1000 {
            assert!(!shrinks(&(0..100).map(|_| random.u8(..)).collect::<Vec<_>>()));
        }
        assert!((0..50).filter(|_| !shrinks(&vec![b'a'; len])).count() <= plain_max);
    }
}
