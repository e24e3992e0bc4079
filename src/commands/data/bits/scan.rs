//! Counting, searching and combining bits, a piece of the string at a time.
//! Bit 0 is the most significant bit of the first byte.

use std::ops::RangeInclusive;

use crate::types::text::CHUNK_BYTES;
use crate::types::{Rope, Text};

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
    let words = words.iter().map(|&word| u64::from_ne_bytes(word));
    words.chain(tail.iter().map(|&byte| byte.into())).map(|word| word.count_ones() as usize).sum()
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
pub fn combine(operator: Operator, first: Text, others: &[Text]) -> Rope {
    let len = others.iter().map(|text| text.len()).fold(first.len(), usize::max);
    let mut result = Rope::default();
    let [mut block, mut operand, mut extra] = [(); 3].map(|()| vec![0; len.min(CHUNK_BYTES)]);
    for offset in (0..len).step_by(CHUNK_BYTES) {
        block.truncate(len - offset);
        first.read(offset, &mut block);
        // For ONE, the bits seen twice; for the operators that set the first source apart, the
        // union of the others.
        extra.fill(0);
        for other in others {
            other.read(offset, &mut operand);
            match operator {
                Operator::And => apply(&mut block, &operand, |a, b| a & b),
                Operator::Or => apply(&mut block, &operand, |a, b| a | b),
                Operator::Xor => apply(&mut block, &operand, |a, b| a ^ b),
                Operator::One => {
                    for ((twice, seen), new) in extra.iter_mut().zip(&mut block).zip(&operand) {
                        *twice |= *seen & new;
                        *seen |= new;
                    }
                }
                _ => apply(&mut extra, &operand, |a, b| a | b),
            }
        }
        match operator {
            Operator::And | Operator::Or | Operator::Xor => {}
            Operator::Not => block.iter_mut().for_each(|byte| *byte = !*byte),
            Operator::Diff | Operator::One => apply(&mut block, &extra, |a, b| a & !b),
            Operator::Diff1 => apply(&mut block, &extra, |a, b| !a & b),
            Operator::AndOr => apply(&mut block, &extra, |a, b| a & b),
        }
        result.append(&block);
    }
    result
}

fn apply(target: &mut [u8], operand: &[u8], operation: impl Fn(u8, u8) -> u8) {
    target.iter_mut().zip(operand).for_each(|(byte, &other)| *byte = operation(*byte, other));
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
            let result = combine(operator, texts[0], &texts[1..]);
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
