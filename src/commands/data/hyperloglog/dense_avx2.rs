//! The dense form, 32 registers at a time. Each 32-bit lane holds four: in three of its bytes when
//! packed, and otherwise one in each.

use std::arch::x86_64::*;

use super::sketch::Registers;

const PACKED_BYTES: usize = 24;
/// Makes a shuffle write a zero.
const NONE: i8 = -1;

#[target_feature(enable = "avx2")]
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    // A shuffle stays within its half. The upper one is loaded from byte 8 and starts at byte 12.
    let to_lanes = _mm256_setr_m128i(
        _mm_setr_epi8(0, 1, 2, NONE, 3, 4, 5, NONE, 6, 7, 8, NONE, 9, 10, 11, NONE),
        _mm_setr_epi8(4, 5, 6, NONE, 7, 8, 9, NONE, 10, 11, 12, NONE, 13, 14, 15, NONE),
    );
    let in_byte = |lanes, byte: i32| _mm256_and_si256(lanes, _mm256_set1_epi32(63 << (8 * byte)));
    let blocks = registers.as_chunks_mut::<32>().0.iter_mut();
    for (block, packed) in blocks.zip(body.as_chunks::<PACKED_BYTES>().0) {
        // SAFETY: 16 bytes from 0 and from 8 lie inside `packed`, and `block` has 32.
        let (halves, old) = unsafe {
            let halves = _mm256_loadu2_m128i(packed[8..].as_ptr().cast(), packed.as_ptr().cast());
            (halves, _mm256_loadu_si256(block.as_ptr().cast()))
        };
        let lanes = _mm256_shuffle_epi8(halves, to_lanes);
        let values = _mm256_or_si256(
            _mm256_or_si256(in_byte(lanes, 0), in_byte(_mm256_slli_epi32::<2>(lanes), 1)),
            _mm256_or_si256(
                in_byte(_mm256_slli_epi32::<4>(lanes), 2),
                in_byte(_mm256_slli_epi32::<6>(lanes), 3),
            ),
        );
        // SAFETY: `block` has 32 bytes.
        unsafe { _mm256_storeu_si256(block.as_mut_ptr().cast(), _mm256_max_epu8(old, values)) };
    }
}

#[target_feature(enable = "avx2")]
pub fn pack(registers: &Registers, body: &mut [u8]) {
    let close_gaps = _mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, NONE, NONE, NONE, NONE);
    let close_gaps = _mm256_broadcastsi128_si256(close_gaps);
    let join_halves = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 3, 7);
    let blocks = registers.as_chunks::<32>().0.iter();
    for (block, packed) in blocks.zip(body.as_chunks_mut::<PACKED_BYTES>().0) {
        // SAFETY: `block` has 32 bytes.
        let values = unsafe { _mm256_loadu_si256(block.as_ptr().cast()) };
        // Each step multiplies the upper of two neighbours, to add it just above the lower.
        let pairs = _mm256_maddubs_epi16(values, _mm256_set1_epi16(1 << 6 << 8 | 1));
        let lanes = _mm256_madd_epi16(pairs, _mm256_set1_epi32(1 << 12 << 16 | 1));
        let bytes =
            _mm256_permutevar8x32_epi32(_mm256_shuffle_epi8(lanes, close_gaps), join_halves);
        // SAFETY: both types are 32 bytes, of which any pattern is valid.
        let bytes = unsafe { std::mem::transmute::<__m256i, [u8; 32]>(bytes) };
        packed.copy_from_slice(&bytes[..PACKED_BYTES]);
    }
}
