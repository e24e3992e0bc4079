//! The mathematics: which register an element raises, and the count that registers imply.

use super::sketch::REGISTERS;

const INDEX_BITS: u32 = REGISTERS.ilog2();
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// How many registers hold each value.
pub type Histogram = [u32; 64];

/// The register that `element` belongs to, and the value it raises that to.
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element, 0xadc8_3b19);
    let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
    (hash as usize % REGISTERS, rank as u8)
}

/// Austin Appleby's MurmurHash64A, which the format fixes.
fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let multiply = |word: u64| word.wrapping_mul(MULTIPLIER);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(seed ^ multiply(bytes.len() as u64), |hash, &word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// Otmar Ertl's improved raw estimator, which needs no bias tables at either end of the range.
pub fn cardinality(histogram: &Histogram) -> u64 {
    let registers = REGISTERS as f64;
    let saturated = registers * tau(1.0 - f64::from(histogram[RANK_BITS + 1]) / registers);
    let ranks = histogram[1..=RANK_BITS].iter();
    let denominator = ranks.rfold(saturated, |sum, &count| (sum + f64::from(count)) * 0.5)
        + registers * sigma(f64::from(histogram[0]) / registers);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * registers * registers / denominator).round() as i64 as u64
}

/// x + Σ 2^(k-1) x^(2^k), the correction for registers that are still zero.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let terms = std::iter::successors(Some((x * x, 1.0)), |(x, scale)| Some((x * x, scale * 2.0)));
    converge(x, terms.map(|(power, scale)| power * scale))
}

/// (1 - x - Σ 2^-k (1 - x^(2^-k))²) / 3, the correction for registers that are saturated.
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let next = |&(root, scale): &(f64, f64)| Some((root.sqrt(), scale * 0.5));
    let terms = std::iter::successors(Some((x.sqrt(), 0.5)), next);
    converge(1.0 - x, terms.map(|(root, scale)| -((1.0 - root) * (1.0 - root) * scale))) / 3.0
}

/// Adds terms until one no longer changes the sum.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
