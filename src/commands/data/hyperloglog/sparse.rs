//! The sparse form: registers as runs of equal values.
//!
//! `00nnnnnn` and `01nnnnnn nnnnnnnn` are n + 1 zeros; `1vvvvvnn` is n + 1 registers of v + 1.

use smallvec::SmallVec;

use super::sketch::{Corrupt, HEADER_BYTES, REGISTERS};

const VALUE_MAX: u8 = 32;
const VALUE_RUN_MAX: usize = 4;
const SHORT_ZERO_RUN_MAX: usize = 64;
/// How many steps the search for equal neighbours takes after a change. The bytes that result
/// depend on it, so it is part of the format.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Of its encoding.
    pub width_bytes: usize,
}

#[inline]
fn decode(bytes: &[u8]) -> Option<Run> {
    let (value, extra, width_bytes) = match *bytes {
        [first @ 0x80..=0xff, ..] => ((first >> 2 & 0x1f) + 1, usize::from(first & 3), 1),
        [first @ ..0x40, ..] => (0, usize::from(first), 1),
        [first, second, ..] => (0, usize::from(first & 0x3f) << 8 | usize::from(second), 2),
        _ => return None,
    };
    Some(Run { value, len: extra + 1, width_bytes })
}

/// Appends a run, which may be empty.
pub fn encode(out: &mut impl Extend<u8>, value: u8, len: usize) {
    let Some(extra) = len.checked_sub(1) else { return };
    match value {
        0 if len > SHORT_ZERO_RUN_MAX => out.extend((0x4000 | extra as u16).to_be_bytes()),
        0 => out.extend([extra as u8]),
        _ => out.extend([0x80 | (value - 1) << 2 | extra as u8]),
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || decode(body).inspect(|run| body = &body[run.width_bytes..]))
}

/// Calls `visit` with each run and its first register. The runs must cover the registers exactly.
pub fn visit_runs(body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result<(), Corrupt> {
    let (mut first, mut read_bytes) = (0, 0);
    for run in runs(body) {
        if first + run.len > REGISTERS {
            return Err(Corrupt);
        }
        visit(first, run);
        first += run.len;
        read_bytes += run.width_bytes;
    }
    if first == REGISTERS && read_bytes == body.len() { Ok(()) } else { Err(Corrupt) }
}

/// The start of a run.
#[derive(Clone, Copy)]
pub struct Cursor {
    first_register: usize,
    /// Of the run and of the one before it, in the whole value.
    offset: usize,
    previous_offset: usize,
}

impl Cursor {
    pub const START: Cursor =
        Cursor { first_register: 0, offset: HEADER_BYTES, previous_offset: HEADER_BYTES };
}

/// The run that holds one register.
pub struct Place {
    pub run: Run,
    register: usize,
    at: Cursor,
}

/// Searches from `hint` if it can, and leaves that at an earlier run, which [`set`] does not move.
/// A merge raises registers in order, so it takes one pass.
pub fn locate(sketch: &[u8], register: usize, hint: &mut Cursor) -> Result<Place, Corrupt> {
    let mut at = std::mem::replace(hint, Cursor::START);
    if at.first_register > register {
        at = Cursor::START;
    }
    while let Some(run) = decode(&sketch[at.offset..]) {
        let first_register = at.first_register + run.len;
        if register < first_register {
            return Ok(Place { run, register, at });
        }
        *hint = at;
        at = Cursor {
            first_register,
            offset: at.offset + run.width_bytes,
            previous_offset: at.offset,
        };
    }
    Err(Corrupt)
}

/// Gives the register at `place` a value. Returns false, changing nothing, if that needs the
/// dense form.
pub fn set(sketch: &mut Vec<u8>, place: Place, value: u8, bytes_max: usize) -> bool {
    if value > VALUE_MAX {
        return false;
    }
    let Place { run, register, at: Cursor { first_register, offset, previous_offset } } = place;
    let registers_before = register - first_register;
    let mut pieces = SmallVec::<[u8; 8]>::new();
    encode(&mut pieces, run.value, registers_before);
    encode(&mut pieces, value, 1);
    encode(&mut pieces, run.value, run.len - registers_before - 1);
    let growth_bytes = pieces.len().saturating_sub(run.width_bytes);
    if growth_bytes > 0 && sketch.len() + growth_bytes > bytes_max {
        return false;
    }
    sketch.splice(offset..offset + run.width_bytes, pieces);
    join_neighbours(sketch, previous_offset);
    true
}

fn join_neighbours(sketch: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = decode(&sketch[offset..]) else { return };
        match decode(&sketch[offset + run.width_bytes..]) {
            Some(next)
                if run.value != 0
                    && next.value == run.value
                    && run.len + next.len <= VALUE_RUN_MAX =>
            {
                sketch[offset] += next.len as u8;
                sketch.remove(offset + 1);
            }
            _ => offset += run.width_bytes,
        }
    }
}
