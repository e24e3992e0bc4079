//! The payloads of DUMP and FUNCTION DUMP: RDB records, a two-byte version and a checksum.

use super::checksum::Checksum;
use super::decode::{Context, Decoded, read_value};
use super::encode::ValueEncoder;
use super::encoder::{Encoder, Format};
use super::format::{Dialect, Layout, Version, opcode};
use super::input::Input;
use super::output::{Source, earliest_field_expiry_ms, in_memory};
use crate::types::{Rope, Value, ValueRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadError {
    /// The version is unknown or the checksum is wrong.
    Seal,
    /// The contents do not decode.
    Format,
}

pub fn dump_value(value: ValueRef, compress: bool) -> Vec<u8> {
    let mut encoder = ValueEncoder::new(Dialect::Common, compress);
    let mut payload = vec![encoder.type_byte(value)];
    in_memory(&mut payload, |out| encoder.value(out, Source::Borrowed(value)));
    seal(payload, Version::to_write(earliest_field_expiry_ms(value).is_some()))
}

pub fn restore_value(payload: &[u8]) -> Result<Value, PayloadError> {
    let (body, version) = unseal(payload).ok_or(PayloadError::Seal)?;
    let mut input = Input::new(body, 0, None);
    let layout = input.byte().ok().and_then(|type_byte| Layout::of(type_byte, version));
    let mut context = Context::default();
    match read_value(&mut input, layout.ok_or(PayloadError::Format)?, &mut context) {
        // A reply has no room for a warning.
        Ok(_) if context.overstated_len.is_some() => Err(PayloadError::Format),
        Ok(Decoded::Flat(bytes)) => Ok(Value::Text(Rope::from(bytes))),
        Ok(decoded) if decoded.is_empty_collection() => Err(PayloadError::Format),
        Ok(Decoded::Owned(value)) => Ok(value),
        Err(_) => Err(PayloadError::Format),
    }
}

/// A payload from the sources of function libraries.
pub fn dump_functions<'a>(libraries: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let (mut encoder, mut payload) = (Encoder::new(Format::Rdb { compress: true }), Vec::new());
    libraries.for_each(|code| encoder.function(&mut payload, code));
    seal(payload, Version::to_write(false))
}

pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (body, _) = unseal(payload).ok_or(PayloadError::Seal)?;
    let mut input = Input::new(body, 0, None);
    let mut libraries = Vec::new();
    while let Ok(record) = input.byte() {
        let code = input.string().ok().filter(|_| record == opcode::FUNCTION);
        libraries.push(code.ok_or(PayloadError::Format)?.to_vec());
    }
    Ok(libraries)
}

fn seal(mut payload: Vec<u8>, version: Version) -> Vec<u8> {
    payload.extend(version.number().to_le_bytes());
    payload.extend(Checksum::of(&payload).to_le_bytes());
    payload
}

fn unseal(payload: &[u8]) -> Option<(&[u8], Version)> {
    let (covered, checksum) = payload.split_last_chunk()?;
    let (body, version) = covered.split_last_chunk()?;
    let version = Version::from_number(u16::from_le_bytes(*version))?;
    (Checksum::of(covered) == u64::from_le_bytes(*checksum)).then_some((body, version))
}
