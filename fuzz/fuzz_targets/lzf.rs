//! Any input compresses to a block that both decoders restore, and any block decodes safely.
#![no_main]

use ringkeep::internals::codec::rdb::lzf::{BLOCK_BYTES_MAX, Compressor, EXPANSION_MAX, decompress};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((len, input @ [_, ..])) = data.split_first_chunk() else { return };
    let (len, input) =
        (u16::from_le_bytes(*len).into(), &input[..input.len().min(BLOCK_BYTES_MAX)]);

    let mut compressor = Compressor::default();
    let block = compressor.compress_always(input).to_vec();
    assert_eq!(lzf::decompress(&block, input.len()).unwrap(), input);
    assert_eq!(decode(&block, input.len()).unwrap(), input);
    assert!(input.len() as u64 <= block.len() as u64 * EXPANSION_MAX);
    assert_eq!(compressor.compress(input, len), (block.len() <= len).then_some(&block[..]));

    let reference = lzf::decompress(input, len).ok();
    let len = reference.as_ref().map_or(len, Vec::len);
    assert_eq!(decode(input, len), reference);
});

/// Decodes with and without room to spare, which takes different paths to the same result.
fn decode(block: &[u8], len: usize) -> Option<Vec<u8>> {
    let [exact, roomy] = [len, len + 32].map(|size| {
        let mut out = vec![0xAA; size];
        decompress(block, &mut out, len).then(|| out[..len].to_vec())
    });
    assert_eq!(exact, roomy);
    exact
}
