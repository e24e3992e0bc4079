//! Counting, searching and combining bits, a piece of the string at a time.
//! Bit 0 is the most significant bit of the first byte.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use crate::base::vectors::widest;
use crate::types::text::CHUNK_BYTES;
use crate::types::{Rope, Text};

/// Strings are combined this much at a time, so that the work stays in the nearest cache.
const BLOCK_BYTES: usize = CHUNK_BYTES / 16;

pub fn byte_at(text: Text, offset: usize) -> u8 {
    let mut byte = [0];
    text.read(offset, &mut byte);
    byte[0]
}

/// How many of `bits`, which lie inside the string, are set.
pub fn count_ones(text: Text, bits: RangeInclusive<usize>) -> usize {
    let (first, last) = bits.into_inner();
    let before = byte_at(text, first / 8) & !(0xff >> (first % 8));
    let after = byte_at(text, last / 8) & 0x7f >> (last % 8);
    let in_bytes: usize = text.range(first / 8..last / 8 + 1).map(count_in_bytes).sum();
    in_bytes - (before.count_ones() + after.count_ones()) as usize
}

fn count_in_bytes(bytes: &[u8]) -> usize {
    let (words, tail) = bytes.as_chunks();
    widest(
        #[inline(always)]
        || {
            let mut ones = 0;
            for &word in words {
                ones += u64::from_ne_bytes(word).count_ones() as usize;
            }
            for byte in tail {
                ones += byte.count_ones() as usize;
            }
            ones
        },
    )
}

/// The first of `bits`, which lie inside the string, that has the value `wanted`.
pub fn find(text: Text, bits: RangeInclusive<usize>, wanted: bool) -> Option<usize> {
    let (first, last) = bits.into_inner();
    let unwanted = if wanted { 0 } else { 0xff };
    let mut offset = first / 8;
    let mut matches = (byte_at(text, offset) ^ unwanted) & 0xff >> (first % 8);
    let mut pieces = text.range(offset + 1..last / 8 + 1);
    while matches == 0 {
        let piece = pieces.next()?;
        let at = leading_run(piece, unwanted).min(piece.len() - 1);
        (offset, matches) = (offset + 1 + at, piece[at] ^ unwanted);
    }
    Some(offset * 8 + matches.leading_zeros() as usize).filter(|&found| found <= last)
}

/// How many bytes at the start equal `byte`.
fn leading_run(bytes: &[u8], byte: u8) -> usize {
    let blocks = bytes.as_chunks::<32>().0.iter();
    let skipped = 32 * blocks.take_while(|&&block| block == [byte; 32]).count();
    skipped + bytes[skipped..].iter().take_while(|&&other| other == byte).count()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first source and in no other.
    Diff,
    /// In another source but not in the first.
    Diff1,
    /// In the first source and in another.
    AndOr,
    /// In exactly one source.
    One,
}

/// Applies `operator` to sources padded with zeros to the length of the longest.
pub fn combine<'a>(operator: Operator, sources: &[Text<'a>]) -> Rope {
    let len = sources.iter().map(|text| text.len()).max().unwrap_or(0);
    let (mut block, mut scratch) = (vec![0; len.min(BLOCK_BYTES)], Vec::new());
    let chunk_from = |start: usize| {
        let end = len.min(start + CHUNK_BYTES);
        let mut chunk = Vec::with_capacity(end - start);
        for offset in (start..end).step_by(BLOCK_BYTES) {
            block.truncate(end - offset);
            // No block spans two chunks, so one piece is all that a string has of it.
            let piece = |text: &Text<'a>| text.range(offset..offset + block.len()).next();
            let pieces: SmallVec<[_; 4]> =
                sources.iter().map(|text| piece(text).unwrap_or_default()).collect();
            widest(
                #[inline(always)]
                || combine_block(operator, &pieces, &mut block, &mut scratch),
            );
            chunk.extend_from_slice(&block);
        }
        chunk
    };
    Rope::from_chunks((0..len).step_by(CHUNK_BYTES).map(chunk_from))
}

#[inline(always)]
fn combine_block(operator: Operator, pieces: &[&[u8]], block: &mut [u8], scratch: &mut Vec<u8>) {
    let (first, others) = (pieces[0], &pieces[1..]);
    match operator {
        Operator::And => fold(block, pieces, |a, b| a & b),
        Operator::Or => fold(block, pieces, |a, b| a | b),
        Operator::Xor => fold(block, pieces, |a, b| a ^ b),
        Operator::Not => apply(block, first, |_, a| !a),
        Operator::Diff => fold(block, pieces, |a, b| a & !b),
        Operator::Diff1 | Operator::AndOr => {
            fold(block, others, |a, b| a | b);
            let flip = if operator == Operator::Diff1 { 0xff } else { 0 };
            apply(block, first, |union, a| union & (a ^ flip));
        }
        Operator::One => {
            // `block` has the bits seen exactly once so far.
            let seen = scratch;
            seen.resize(block.len(), 0);
            let (pair, rest) = pieces.split_at(pieces.len().min(2));
            fold(block, pair, |a, b| a ^ b);
            fold(seen, pair, |a, b| a | b);
            for piece in rest {
                for ((once, seen), new) in block.iter_mut().zip(&mut *seen).zip(*piece) {
                    *once = (*once & !new) | (new & !*seen);
                    *seen |= new;
                }
            }
        }
    }
}

/// Fills `target` with the pieces, combined from left to right. The first two take one pass.
#[inline(always)]
fn fold(target: &mut [u8], pieces: &[&[u8]], operation: impl Fn(u8, u8) -> u8 + Copy) {
    let [first, second, rest @ ..] = pieces else { return apply(target, pieces[0], |_, a| a) };
    let (both, beyond) = target.split_at_mut(first.len().min(second.len()));
    for ((byte, &a), &b) in both.iter_mut().zip(*first).zip(*second) {
        *byte = operation(a, b);
    }
    apply(beyond, &first[both.len()..], |_, a| a);
    apply(beyond, &second[both.len()..], operation);
    for piece in rest {
        apply(target, piece, operation);
    }
}

/// `operand` counts as padded with zeros.
#[inline(always)]
fn apply(target: &mut [u8], operand: &[u8], operation: impl Fn(u8, u8) -> u8) {
    let (covered, beyond) = target.split_at_mut(operand.len());
    for (byte, &other) in covered.iter_mut().zip(operand) {
        *byte = operation(*byte, other);
    }
    for byte in beyond {
        *byte = operation(*byte, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bit(bytes: &[u8], at: usize) -> bool {
        bytes.get(at / 8).is_some_and(|byte| byte & 0x80 >> (at % 8) != 0)
    }

    /// A range of up to 800 bits, near the end of the first chunk.
    fn near_the_seam(random: &mut fastrand::Rng) -> RangeInclusive<usize> {
        let first = CHUNK_BYTES * 8 - random.usize(..800);
        first..=first + random.usize(..800)
    }

    #[test]
    fn counting_and_searching_match_a_bit_by_bit_walk_across_chunks() {
        let mut random = fastrand::Rng::with_seed(5);
        for round in 0..400 {
            let mut bytes = vec![[0, 0xff][round % 2]; CHUNK_BYTES + 101];
            for _ in 0..3 {
                bytes[near_the_seam(&mut random).end() / 8] = random.u8(..);
            }
            let (rope, bits) = (Rope::from(&bytes[..]), near_the_seam(&mut random));
            let text = Text::Chunked(&rope);
            let ones = bits.clone().filter(|&at| bit(&bytes, at)).count();
            assert_eq!(count_ones(text, bits.clone()), ones);
            for wanted in [false, true] {
                let expected = bits.clone().find(|&at| bit(&bytes, at) == wanted);
                assert_eq!(find(text, bits.clone(), wanted), expected);
            }
        }
    }

    #[test]
    fn operators_match_their_definitions_on_sources_of_unequal_length() {
        let mut random = fastrand::Rng::with_seed(6);
        let sources = [CHUNK_BYTES + 20, CHUNK_BYTES - 20, CHUNK_BYTES + 50]
            .map(|len| std::iter::repeat_with(|| random.u8(..)).take(len).collect::<Vec<_>>());
        let texts = sources.each_ref().map(|bytes| Text::Flat(bytes));
        let check = |operator, definition: fn([bool; 3]) -> bool| {
            let result = combine(operator, &texts);
            let result = Text::Chunked(&result).contiguous();
            assert_eq!(result.len(), CHUNK_BYTES + 50);
            for at in (CHUNK_BYTES - 40) * 8..result.len() * 8 {
                let inputs = sources.each_ref().map(|source| bit(source, at));
                assert_eq!(bit(&result, at), definition(inputs));
            }
        };
        check(Operator::And, |[a, b, c]| a & b & c);
        check(Operator::Or, |[a, b, c]| a | b | c);
        check(Operator::Xor, |[a, b, c]| a ^ b ^ c);
        check(Operator::Diff, |[a, b, c]| a & !(b | c));
        check(Operator::Diff1, |[a, b, c]| !a & (b | c));
        check(Operator::AndOr, |[a, b, c]| a & (b | c));
        check(Operator::One, |bits| bits.iter().filter(|&&bit| bit).count() == 1);
    }
}
