//! The request parser, LZF, both checksums and the RDB codec.

mod common;

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ringkeep::internals::codec::rdb::{self, Checksum, Encoder, Format, lzf};
use ringkeep::internals::types::{Text, ValueRef};

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn parser(criterion: &mut Criterion) {
    let wire = common::pipelines("SET", Some(common::TEXT), 1).swap_remove(0);
    let mut args = Vec::new();
    criterion
        .benchmark_group("parser")
        .throughput(Throughput::Elements(common::PIPELINE as u64))
        .bench_function("SET", |bencher| {
            bencher.iter(|| {
                args.clear();
                common::parse(black_box(&wire), &mut args, |_, _, _| {});
            });
        });
}

fn compression(criterion: &mut Criterion) {
    let (mut group, mut compressor) =
        (criterion.benchmark_group("lzf"), lzf::Compressor::default());
    group.throughput(Throughput::Bytes(100));
    for (name, input) in
        [("compress text", &common::TEXT[..]), ("compress random", &random_bytes(100))]
    {
        group.bench_function(name, |bencher| {
            bencher.iter(|| compressor.compress(black_box(input), 96).is_some())
        });
    }
    let (block, mut out) = (compressor.compress_always(common::TEXT).to_vec(), [0; 256]);
    group.bench_function("decompress text", |bencher| {
        bencher.iter(|| assert!(lzf::decompress(black_box(&block), &mut out, 100)))
    });
}

fn checksums(criterion: &mut Criterion) {
    let (mut group, bytes) = (criterion.benchmark_group("crc"), random_bytes(64 * 1024));
    group.throughput(Throughput::Bytes(bytes.len() as u64));
    group.bench_function("rdb", |bencher| bencher.iter(|| Checksum::of(black_box(&bytes))));
    group.bench_function("aof", |bencher| {
        bencher.iter(|| ringkeep::internals::codec::annotation::Annotation::of(black_box(&bytes)))
    });
}

fn rdb_codec(criterion: &mut Criterion) {
    let (keys, random): (Vec<_>, _) = ((0..10_000).map(common::key).collect(), random_bytes(100));
    let (mut encoder, mut file) = (Encoder::new(Format::Rdb { compress: true }), Vec::new());
    let mut encode = |file: &mut Vec<u8>| {
        file.clear();
        encoder.header(file, false);
        for (key, value) in keys.iter().zip([&common::TEXT[..], &random].into_iter().cycle()) {
            encoder.entry(file, key, ValueRef::Text(Text::Flat(value)), None);
        }
        let mut checksum = Checksum::default();
        checksum.update(file);
        encoder.footer(file, Some(checksum));
    };
    encode(&mut file);
    let mut group = criterion.benchmark_group("rdb");
    group.throughput(Throughput::Elements(keys.len() as u64));
    group.bench_function("encode", |bencher| bencher.iter(|| encode(&mut file)));
    group.bench_function("decode", |bencher| {
        bencher.iter(|| rdb::verify(&file[..]).expect("the file is sound"))
    });
}

criterion_group!(benches, parser, compression, checksums, rdb_codec);
criterion_main!(benches);
