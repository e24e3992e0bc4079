//! A HyperLogLog as the string that Redis stores: `HYLL`, a form byte, three spare bytes, the
//! cached count (little-endian, top bit set when stale), then the registers in either form.

use std::borrow::Cow;

use super::dense;
use super::estimate::{self, Histogram};
use super::sparse::{self, Cursor};
use crate::types::Text;

pub const REGISTERS: usize = 1 << 14;
pub const HEADER_BYTES: usize = 16;

const CACHE_OFFSET: usize = 8;
const STALE_OFFSET: usize = HEADER_BYTES - 1;
const STALE_BIT: u8 = 0x80;
const MAGIC: &[u8] = b"HYLL";
const FORM_OFFSET: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// No run takes more than two bytes, and each covers a register.
const SPARSE_BYTES_MAX: usize = HEADER_BYTES + 2 * REGISTERS;
/// How many registers are passed over at once if all are zero.
const BLOCK: usize = 16;

/// The header is a HyperLogLog's, but the registers cannot be read.
#[derive(Debug, PartialEq)]
pub struct Corrupt;

/// One byte a register: the form in which sketches are merged.
pub type Registers = [u8; REGISTERS];

/// Borrows the stored string until something changes.
pub struct Sketch<'a> {
    bytes: Cow<'a, [u8]>,
    hint: Cursor,
}

impl Default for Sketch<'_> {
    fn default() -> Self {
        let mut bytes = [MAGIC, &[SPARSE]].concat();
        bytes.resize(HEADER_BYTES, 0);
        sparse::encode(&mut bytes, 0, REGISTERS);
        Sketch { bytes: bytes.into(), hint: Cursor::START }
    }
}

impl<'a> Sketch<'a> {
    /// `None` if the string is not a HyperLogLog.
    pub fn open(text: Text<'a>) -> Result<Option<Self>, Corrupt> {
        let mut start = [0; FORM_OFFSET + 1];
        text.read(0, &mut start);
        match (start[FORM_OFFSET], text.len()) {
            _ if !start.starts_with(MAGIC) => Ok(None),
            (DENSE, dense::SKETCH_BYTES) | (SPARSE, HEADER_BYTES..=SPARSE_BYTES_MAX) => {
                Ok(Some(Sketch { bytes: text.contiguous(), hint: Cursor::START }))
            }
            (SPARSE, HEADER_BYTES..) => Err(Corrupt),
            _ => Ok(None),
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes.into_owned()
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES..]
    }

    pub fn is_dense(&self) -> bool {
        self.bytes[FORM_OFFSET] == DENSE
    }

    pub fn cached_count(&self) -> Option<u64> {
        let cache = self.bytes[CACHE_OFFSET..].first_chunk()?;
        (self.bytes[STALE_OFFSET] & STALE_BIT == 0).then(|| u64::from_le_bytes(*cache))
    }

    pub fn count(&self) -> Result<u64, Corrupt> {
        if self.is_dense() {
            let mut registers = [0; REGISTERS];
            dense::merge_into(self.body(), &mut registers);
            return Ok(count_registers(&registers));
        }
        let mut histogram: Histogram = [0; _];
        let tally = |_, run: sparse::Run| histogram[usize::from(run.value)] += run.len as u32;
        sparse::visit_runs(self.body(), tally)?;
        Ok(estimate::cardinality(&histogram))
    }

    /// Lifts each of `registers` to this sketch's value for it.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Corrupt> {
        if self.is_dense() {
            dense::merge_into(self.body(), registers);
            return Ok(());
        }
        sparse::visit_runs(self.body(), |first, run| {
            if run.value != 0 {
                let run_registers = registers[first..first + run.len].iter_mut();
                run_registers.for_each(|register| *register = run.value.max(*register));
            }
        })
    }

    /// Lifts a register to `value` if it is lower, and returns whether it was. The cached count
    /// is left for the caller to mark stale.
    pub fn raise(
        &mut self,
        register: usize,
        value: u8,
        sparse_bytes_max: usize,
    ) -> Result<bool, Corrupt> {
        if !self.is_dense() {
            let place = sparse::locate(&self.bytes, register, &mut self.hint)?;
            if place.run.value >= value {
                return Ok(false);
            } else if sparse::set(self.bytes.to_mut(), place, value, sparse_bytes_max) {
                return Ok(true);
            }
            self.make_dense()?;
        }
        Ok(dense::raise(self.bytes.to_mut(), register, value))
    }

    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        if self.is_dense() {
            return Ok(());
        }
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers)?;
        self.set_dense(&registers);
        Ok(())
    }

    /// Replaces all registers, and takes the dense form.
    pub fn set_dense(&mut self, registers: &Registers) {
        let mut bytes = vec![0; dense::SKETCH_BYTES];
        bytes[..HEADER_BYTES].copy_from_slice(&self.bytes[..HEADER_BYTES]);
        bytes[FORM_OFFSET] = DENSE;
        dense::pack(registers, &mut bytes[HEADER_BYTES..]);
        self.bytes = bytes.into();
    }
}

pub fn mark_stale(sketch: &mut [u8]) {
    sketch[STALE_OFFSET] |= STALE_BIT;
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[CACHE_OFFSET..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
}

pub fn count_registers(registers: &Registers) -> u64 {
    // Neighbours are often equal, and increments of one counter would wait for each other.
    const LANES: usize = 8;
    let mut lanes: [Histogram; LANES] = [[0; _]; _];
    let mut zeros = REGISTERS as u32;
    for block in registers.as_chunks::<BLOCK>().0.iter().filter(|&block| *block != [0; BLOCK]) {
        zeros -= BLOCK as u32;
        for (at, value) in block.iter().enumerate() {
            lanes[at % LANES][usize::from(value & 63)] += 1;
        }
    }
    lanes[0][0] += zeros;
    estimate::cardinality(&std::array::from_fn(|value| lanes.iter().map(|lane| lane[value]).sum()))
}

/// The registers that are not zero, with their values. Quick when there are few.
pub fn raised_registers(registers: &Registers) -> impl Iterator<Item = (usize, u8)> {
    let blocks = (0..).step_by(BLOCK).zip(registers.as_chunks::<BLOCK>().0);
    blocks
        .filter(|&(_, block)| *block != [0; BLOCK])
        .flat_map(|(first, &block)| (first..).zip(block))
        .filter(|&(_, value)| value > 0)
}

/// Feeds random elements to a sketch that starts sparse and to a plain array of registers, and
/// checks at each power of ten that the two agree and that the count is near the truth.
pub fn self_test(seed: u64, sparse_bytes_max: usize) -> Result<(), &'static str> {
    const ELEMENTS: u64 = 100_000;
    let error_max = 6.0 * 1.04 / (REGISTERS as f64).sqrt();
    let (mut sketch, mut plain) = (Sketch::default(), [0; REGISTERS]);
    let corrupt = |Corrupt| "the encoding became unreadable";
    for added in 1..=ELEMENTS {
        let (register, value) = estimate::observe(&(seed ^ added).to_le_bytes());
        sketch.raise(register, value, sparse_bytes_max.min(3000)).map_err(corrupt)?;
        plain[register] = value.max(plain[register]);
        if added != 10u64.pow(added.ilog10()) {
            continue;
        }
        let mut decoded = [0; REGISTERS];
        sketch.merge_into(&mut decoded).map_err(corrupt)?;
        let count = sketch.count().map_err(corrupt)?;
        if decoded != plain || count != count_registers(&plain) {
            return Err("the encoded registers differ from the plain ones");
        }
        // Small counts are off by one for each collision, and a few of those are possible.
        if count.abs_diff(added) as f64 > 2.0 + error_max * added as f64 {
            return Err("the count is too far from the truth");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_hold_the_registers_they_were_given() {
        assert_eq!(self_test(1, 3000), Ok(()));
        assert_eq!(self_test(2, 0), Ok(()));
    }

    #[test]
    fn damaged_sparse_bytes_are_reported_or_stay_consistent() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut refused = 0;
        for _ in 0..300 {
            let mut sketch = Sketch::default();
            for _ in 0..20 {
                sketch.raise(random.usize(..REGISTERS), random.u8(1..4), 3000).unwrap();
            }
            let mut bytes = sketch.into_bytes();
            let at = random.usize(HEADER_BYTES..bytes.len());
            bytes[at] ^= 1 << random.u8(..8);
            bytes.truncate(bytes.len() - usize::from(random.u8(..8) == 0));
            let mut sketch = Sketch::open(Text::Flat(&bytes)).unwrap().unwrap();
            let _ = sketch.raise(random.usize(..REGISTERS), 9, 3000);
            let count = sketch.count();
            refused += usize::from(count.is_err());
            assert_eq!(sketch.make_dense().and_then(|()| sketch.count()), count);
        }
        assert!((1..300).contains(&refused));
    }
}
