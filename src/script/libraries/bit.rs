//! `bit`: operations on 32-bit integers, as in LuaBitOp.

use crate::script::vm::{Fault, Frame, Index, Native, Returned};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |lua| unary(lua, |bits| bits)),
    ("bnot", |lua| unary(lua, |bits| !bits)),
    ("bswap", |lua| unary(lua, u32::swap_bytes)),
    ("band", |lua| fold(lua, |left, right| left & right)),
    ("bor", |lua| fold(lua, |left, right| left | right)),
    ("bxor", |lua| fold(lua, |left, right| left ^ right)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", to_hex),
];

fn operand(lua: &Frame, position: Index) -> Result<u32, Fault> {
    // Adding this leaves the nearest integer, modulo 2^32, in the low bits of the mantissa.
    const BIAS: f64 = (3u64 << 51) as f64;
    Ok((lua.number_argument(position)? + BIAS).to_bits() as u32)
}

fn give(lua: &Frame, bits: u32) -> Returned {
    lua.push_number(bits as i32)?;
    Ok(1)
}

fn unary(lua: &Frame, operation: fn(u32) -> u32) -> Returned {
    give(lua, operation(operand(lua, 1)?))
}

fn shift(lua: &Frame, operation: fn(u32, u32) -> u32) -> Returned {
    give(lua, operation(operand(lua, 1)?, operand(lua, 2)?))
}

fn fold(lua: &Frame, operation: fn(u32, u32) -> u32) -> Returned {
    let mut bits = operand(lua, 1)?;
    for position in 2..=lua.argument_count() {
        bits = operation(bits, operand(lua, position)?);
    }
    give(lua, bits)
}

/// A negative number of digits asks for capitals.
fn to_hex(lua: &mut Frame) -> Returned {
    let bits = operand(lua, 1)?;
    let digits = if lua.argument_count() < 2 { 8 } else { operand(lua, 2)? as i32 };
    let text = if digits < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    lua.push_text(&text[8 - digits.unsigned_abs().min(8) as usize..])?;
    Ok(1)
}
