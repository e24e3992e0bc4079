//! LZF, the compression of RDB strings.
//!
//! A block is a sequence of tokens. A control byte below 32 is followed by that many literal bytes
//! plus one. Any other holds a match: three bits of length (7 = add the next byte) and the top five
//! bits of a distance, whose low byte comes last. Blocks may be concatenated.

const LITERALS_MAX: usize = 32;
const DISTANCE_MAX: usize = 8192;
const MATCH_BYTES_MAX: usize = 264;
const WORD_BYTES: usize = 4;
const TABLE_BITS: u32 = 11;
/// The search takes longer strides after every 2^this misses, so noise is crossed quickly.
const MISSES_PER_STRIDE_BITS: u32 = 4;

/// The longest input of one call to the compressor.
pub const BLOCK_BYTES_MAX: usize = 64 * 1024;
/// No block decodes to more than this many times its size.
pub const EXPANSION_MAX: u64 = MATCH_BYTES_MAX as u64 / 3;

/// The output depends on the input alone, never on earlier calls.
pub struct Compressor {
    /// Recently seen words (high half) and their positions (low half). Positions keep counting
    /// from call to call, which puts old slots out of reach without clearing them.
    table: Box<[u64; 1 << TABLE_BITS]>,
    next_position: u32,
    block: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Self {
        Compressor { table: Box::new([0; 1 << TABLE_BITS]), next_position: 1, block: Vec::new() }
    }
}

impl Compressor {
    /// The block for `input`, unless it would be longer than `bytes_max`.
    pub fn compress(&mut self, input: &[u8], bytes_max: usize) -> Option<&[u8]> {
        let tail = self.encode_matches(input);
        if self.block.len() + tail.len() + tail.len().div_ceil(LITERALS_MAX) > bytes_max {
            return None;
        }
        push_literals(&mut self.block, tail);
        Some(&self.block)
    }

    /// The block for `input`, even if that is longer than `input`.
    pub fn compress_always(&mut self, input: &[u8]) -> &[u8] {
        let tail = self.encode_matches(input);
        push_literals(&mut self.block, tail);
        &self.block
    }

    /// Encodes `input` up to the end of its last match, and returns the rest.
    fn encode_matches<'a>(&mut self, input: &'a [u8]) -> &'a [u8] {
        let base = self.claim_positions(input.len());
        self.block.clear();
        let mut done = 0;
        while let Some((mut at, distance)) = self.find_match(input, done, base) {
            let mut len = WORD_BYTES
                + common_prefix(&input[at + WORD_BYTES..], &input[at + WORD_BYTES - distance..]);
            // A stride may have stepped over the start of the match.
            while at > done.max(distance) && input[at - 1] == input[at - 1 - distance] {
                at -= 1;
                len += 1;
            }
            push_literals(&mut self.block, &input[done..at]);
            done = at + push_matches(&mut self.block, len, distance);
        }
        &input[done..]
    }

    fn claim_positions(&mut self, count: usize) -> u64 {
        assert!(count <= BLOCK_BYTES_MAX);
        if self.next_position > u32::MAX - BLOCK_BYTES_MAX as u32 {
            *self = Compressor::default();
        }
        let base = self.next_position;
        self.next_position += count as u32;
        u64::from(base)
    }

    /// The first probed position from `at` whose word occurred within reach, and how far back.
    #[inline]
    fn find_match(&mut self, input: &[u8], mut at: usize, base: u64) -> Option<(usize, usize)> {
        let mut misses = 1 << MISSES_PER_STRIDE_BITS;
        loop {
            let word = u32::from_le_bytes(*input.get(at..)?.first_chunk()?);
            let slot = (word.wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS)) as usize;
            let seen = (u64::from(word) << 32) | (base + at as u64);
            // Small only if the words are equal too, so one branch tests both.
            let distance = seen.wrapping_sub(std::mem::replace(&mut self.table[slot], seen));
            if distance <= at.min(DISTANCE_MAX) as u64 {
                return Some((at, distance as usize));
            }
            at += misses >> MISSES_PER_STRIDE_BITS;
            misses += 1;
        }
    }
}

#[inline]
fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let mut len = 0;
    for (ours, theirs) in left.as_chunks().0.iter().zip(right.as_chunks().0) {
        let difference = u64::from_le_bytes(*ours) ^ u64::from_le_bytes(*theirs);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + left[len..].iter().zip(&right[len..]).take_while(|(ours, theirs)| ours == theirs).count()
}

#[inline]
fn push_literals(block: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(LITERALS_MAX) {
        block.push(run.len() as u8 - 1);
        block.extend_from_slice(run);
    }
}

/// Returns the bytes covered: a remainder under three bytes has no match token.
#[inline]
fn push_matches(block: &mut Vec<u8>, len: usize, distance: usize) -> usize {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    let mut covered = 0;
    while len - covered >= 3 {
        let step = (len - covered).min(MATCH_BYTES_MAX);
        match step - 2 {
            short @ ..7 => block.extend_from_slice(&[((short as u8) << 5) | high, low]),
            long => block.extend_from_slice(&[0xE0 | high, (long - 7) as u8, low]),
        }
        covered += step;
    }
    covered
}

/// Decodes `block` into the first `len` bytes of `out`; false unless it holds exactly that many.
/// `out` may be longer, and is faster if so: short tokens are then copied at a fixed size.
pub fn decompress(mut block: &[u8], out: &mut [u8], len: usize) -> bool {
    let mut at = 0;
    while let Some((&control, rest)) = block.split_first() {
        let control = usize::from(control);
        let token = if control < LITERALS_MAX {
            copy_literals(rest, &mut out[at..], control + 1)
        } else {
            copy_match(control, rest, out, at)
        };
        let Some((produced, rest)) = token else { return false };
        at += produced;
        block = rest;
    }
    at == len
}

#[inline]
fn copy_literals<'a>(block: &'a [u8], out: &mut [u8], len: usize) -> Option<(usize, &'a [u8])> {
    match (block.first_chunk::<LITERALS_MAX>(), out.first_chunk_mut()) {
        (Some(source), Some(target)) => *target = *source,
        _ => out.get_mut(..len)?.copy_from_slice(block.get(..len)?),
    }
    Some((len, &block[len..]))
}

#[inline]
fn copy_match<'a>(
    control: usize,
    block: &'a [u8],
    out: &mut [u8],
    at: usize,
) -> Option<(usize, &'a [u8])> {
    const SHORT: usize = 16;
    let (len, low, rest) = match (control >> 5, block) {
        (7, [extra, low, rest @ ..]) => (9 + usize::from(*extra), low, rest),
        (short @ ..7, [low, rest @ ..]) => (2 + short, low, rest),
        _ => return None,
    };
    let distance = ((control & 0x1F) << 8) + usize::from(*low) + 1;
    let from = at.checked_sub(distance)?;
    if len <= SHORT.min(distance) && at + SHORT <= out.len() {
        out.copy_within(from..from + SHORT, at);
    } else if at + len > out.len() {
        return None;
    } else {
        // An overlapping match repeats a pattern, which doubles with each copy.
        let mut copied = 0;
        while copied < len {
            let step = (distance + copied).min(len - copied);
            out.copy_within(from..from + step, at + copied);
            copied += step;
        }
    }
    Some((len, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Noise, runs and repeats of earlier parts, near and far.
    fn sample(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        let mut bytes = vec![0];
        while bytes.len() < len {
            let longest = 1 << random.u32(1..11);
            let count = random.usize(1..longest);
            let from = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes.extend((0..count).map(|_| random.u8(..))),
                1 => bytes.resize(bytes.len() + count, random.u8(..2)),
                _ => bytes.extend_from_within(from..bytes.len().min(from + count)),
            }
        }
        bytes.truncate(len);
        bytes
    }

    #[test]
    fn both_decoders_restore_what_is_compressed() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut compressor = Compressor::default();
        for len in (1..400).chain([8191, 8200, 20_000, BLOCK_BYTES_MAX]) {
            let input = sample(&mut random, len);
            let block = compressor.compress_always(&input).to_vec();
            assert_eq!(block, Compressor::default().compress_always(&input));
            assert_eq!(::lzf::decompress(&block, len).unwrap(), input);
            for slack in [0, 40] {
                let mut out = vec![0xAA; len + slack];
                assert!(decompress(&block, &mut out, len));
                assert_eq!(out[..len], input);
            }
        }
    }

    #[test]
    fn noise_is_refused_and_repetition_shrinks() {
        let mut random = fastrand::Rng::with_seed(2);
        let noise: Vec<u8> = (0..1000).map(|_| random.u8(..)).collect();
        let mut compressor = Compressor::default();
        assert_eq!(compressor.compress(&noise, 996), None);
        assert!(compressor.compress(&b"the same words ".repeat(100), 50).is_some());
        let late_match: Vec<u8> = (0..160).chain([1, 2, 3, 200, 201]).collect();
        assert_eq!(compressor.compress(&late_match, 161), None);
    }

    #[test]
    fn positions_wrap_without_matching_old_input() {
        let mut compressor = Compressor::default();
        let expected = compressor.compress_always(&[0; 500]).to_vec();
        compressor.next_position = u32::MAX - BLOCK_BYTES_MAX as u32 - 600;
        for _ in 0..4 {
            assert_eq!(compressor.compress_always(&[0; 500]), expected);
        }
        assert!(compressor.next_position < 2000);
    }

    #[test]
    fn damaged_blocks_are_refused() {
        let blocks: [&[u8]; 6] = [
            &[3, 1],
            &[0x20, 0],
            &[0, 9, 0x20, 1],
            &[0, 9, 0xE0, 0],
            &[0, 9, 0xE0, 99, 0],
            &[0, 9],
        ];
        for block in blocks {
            assert!(!decompress(block, &mut [0; 40], 4), "{block:?}");
        }
    }
}
