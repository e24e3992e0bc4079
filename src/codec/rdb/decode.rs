//! Values from RDB form. A collection is built as it is read; its stated length sizes nothing.

use std::io::BufRead;

use super::decode_stream::read_stream;
use super::error::{Error, Result};
use super::format::{FieldTtls, Layout, Packing, module_data};
use super::input::{Input, StringHead};
use super::packed::{Element, Elements, Parsed};
use super::templates::Templates;
use crate::base::number::parse_f64;
use crate::types::text::CHUNK_BYTES;
use crate::types::{Draft, Hash, List, Rope, Set, Text, Value, ValueRef, ZSet};

const FIELD_EXPIRY_MS_MAX: u64 = (1 << 48) - 1;
const BARE_ELEMENT: u64 = 1;
const PACKED_ELEMENTS: u64 = 2;

pub enum Decoded<'a> {
    /// A string of at most one chunk, still in the reader's buffer.
    Flat(&'a [u8]),
    Owned(Value),
}

impl Decoded<'_> {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Decoded::Flat(bytes) => ValueRef::Text(Text::Flat(bytes)),
            Decoded::Owned(value) => value.as_ref(),
        }
    }

    /// Old servers could save empty collections, which no key may hold.
    #[inline]
    pub fn is_empty_collection(&self) -> bool {
        match self {
            Decoded::Flat(_) | Decoded::Owned(Value::Text(_) | Value::Stream(_)) => false,
            Decoded::Owned(collection) => collection.as_ref().is_empty(),
        }
    }
}

/// What a value needs from the rest of its file, and leaves for its reader.
#[derive(Clone, Default)]
pub struct Context {
    pub templates: Templates,
    /// The length that the last stream claimed, if it has fewer entries.
    pub overstated_len: Option<u64>,
}

#[inline]
pub fn read_value<'a, R: BufRead>(
    input: &'a mut Input<R>,
    layout: Layout,
    context: &mut Context,
) -> Result<Decoded<'a>> {
    if layout != Layout::String {
        return read_owned(input, layout, context).map(Decoded::Owned);
    }
    match input.string_head()? {
        head @ (StringHead::Raw { len } | StringHead::Lzf { len, .. })
            if len > CHUNK_BYTES as u64 =>
        {
            Ok(Decoded::Owned(Value::Text(read_rope(input, head)?)))
        }
        head => input.string_body(head).map(Decoded::Flat),
    }
}

#[inline(never)]
fn read_owned<R: BufRead>(
    input: &mut Input<R>,
    layout: Layout,
    context: &mut Context,
) -> Result<Value> {
    match layout {
        Layout::String => {
            let head = input.string_head()?;
            read_rope(input, head).map(Value::Text)
        }
        Layout::List => repeat(input, push_element).map(Draft::into_value),
        Layout::Set => repeat(input, |input, set| {
            let offset = input.offset();
            at(offset, add_member(set, input.string()?))
        })
        .map(Draft::into_value),
        Layout::ZSet { binary_scores } => read_zset(input, binary_scores).map(Draft::into_value),
        Layout::Hash(ttls) => read_hash(input, ttls).map(Draft::into_value),
        Layout::PackedList => packed(input, Packing::Ziplist, push_packed).map(Draft::into_value),
        Layout::Quicklist { containers } => {
            repeat(input, |input, list| push_node(input, list, containers)).map(Draft::into_value)
        }
        Layout::PackedSet(packing) => {
            packed(input, packing, |set, member, _| add_member(set, &member.spelled()))
                .map(Draft::into_value)
        }
        Layout::PackedZSet(packing) => {
            packed(input, packing, add_packed_scored).map(Draft::into_value)
        }
        Layout::PackedHash(packing) => packed(input, packing, |hash, name, rest| {
            add_field(hash, &name.spelled(), &rest.required()?.spelled())
        })
        .map(Draft::into_value),
        Layout::PackedHashWithTtls { earliest } => {
            if earliest {
                input.time_ms()?;
            }
            packed(input, Packing::Listpack, add_packed_field_with_ttl).map(Draft::into_value)
        }
        Layout::TemplatedHash { inline, packed } => {
            context.templates.read_hash(input, inline, packed).map(Draft::into_value)
        }
        Layout::Stream { revision } => {
            let (stream, stated_len) = read_stream(input, revision)?;
            context.overstated_len = Some(stated_len).filter(|&len| len != stream.len() as u64);
            Ok(Value::Stream(Box::new(stream)))
        }
        Layout::Module => Err(Error::new(input.offset(), module_data(input.length()?))),
    }
}

/// Gives a flaw its place in the file.
pub fn at<T>(offset: u64, parsed: Parsed<T>) -> Result<T> {
    parsed.map_err(|what| Error::damaged(offset, what))
}

fn read_rope<R: BufRead>(input: &mut Input<R>, head: StringHead) -> Result<Rope> {
    let mut rope = Rope::default();
    match head {
        StringHead::Raw { len } => input.pieces(len, |piece| rope.append(piece))?,
        _ => rope.append(input.string_body(head)?),
    }
    Ok(rope)
}

/// A count, then that many items.
fn repeat<R: BufRead, T: Default>(
    input: &mut Input<R>,
    mut add: impl FnMut(&mut Input<R>, &mut T) -> Result<()>,
) -> Result<T> {
    let mut collection = T::default();
    for _ in 0..input.length()? {
        add(input, &mut collection)?;
    }
    Ok(collection)
}

fn packed<R: BufRead, T: Default>(
    input: &mut Input<R>,
    packing: Packing,
    add: impl FnMut(&mut T, Element, &mut Elements) -> Parsed<()>,
) -> Result<T> {
    let mut collection = T::default();
    unpack_into(input, packing, &mut collection, add)?;
    Ok(collection)
}

/// `add` is given an item's first element, and takes the others itself.
fn unpack_into<R: BufRead, T>(
    input: &mut Input<R>,
    packing: Packing,
    collection: &mut T,
    mut add: impl FnMut(&mut T, Element, &mut Elements) -> Parsed<()>,
) -> Result<()> {
    let offset = input.offset();
    let mut elements = at(offset, Elements::new(packing, input.string()?))?;
    while let Some(first) = at(offset, elements.next())? {
        at(offset, add(collection, first, &mut elements))?;
    }
    Ok(())
}

fn push_element<R: BufRead>(input: &mut Input<R>, list: &mut Draft<List>) -> Result<()> {
    list.edit().push_back(input.string()?);
    Ok(())
}

fn push_packed(list: &mut Draft<List>, element: Element, _: &mut Elements) -> Parsed<()> {
    list.edit().push_back(&element.spelled());
    Ok(())
}

fn push_node<R: BufRead>(
    input: &mut Input<R>,
    list: &mut Draft<List>,
    containers: bool,
) -> Result<()> {
    if !containers {
        return unpack_into(input, Packing::Ziplist, list, push_packed);
    }
    let offset = input.offset();
    match input.length()? {
        BARE_ELEMENT => push_element(input, list),
        PACKED_ELEMENTS => unpack_into(input, Packing::Listpack, list, push_packed),
        _ => Err(Error::damaged(offset, "unknown kind of list node")),
    }
}

fn add_member(set: &mut Draft<Set>, member: &[u8]) -> Parsed<()> {
    set.edit().insert(member).then_some(()).ok_or("a set member appears twice")
}

fn read_zset<R: BufRead>(input: &mut Input<R>, binary_scores: bool) -> Result<Draft<ZSet>> {
    let mut member = Vec::new();
    repeat(input, |input, zset| {
        let offset = input.offset();
        input.string_into(&mut member)?;
        let score = if binary_scores {
            Some(f64::from_le_bytes(input.array()?))
        } else {
            text_score(input)?
        };
        at(offset, add_scored(zset, &member, score))
    })
}

fn text_score<R: BufRead>(input: &mut Input<R>) -> Result<Option<f64>> {
    Ok(match input.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        len => parse_f64(input.bytes(len.into())?),
    })
}

fn add_packed_scored(zset: &mut Draft<ZSet>, member: Element, rest: &mut Elements) -> Parsed<()> {
    let score = match rest.required()? {
        Element::Int(integer) => Some(integer as f64),
        Element::Bytes(text) => parse_f64(text),
    };
    add_scored(zset, &member.spelled(), score)
}

fn add_scored(zset: &mut Draft<ZSet>, member: &[u8], score: Option<f64>) -> Parsed<()> {
    let score = score.filter(|score| !score.is_nan()).ok_or("a score is not a number")?;
    zset.edit().insert(member, score).then_some(()).ok_or("a sorted set member appears twice")
}

fn read_hash<R: BufRead>(input: &mut Input<R>, ttls: FieldTtls) -> Result<Draft<Hash>> {
    let earliest_ms = if ttls == FieldTtls::Relative { input.time_ms()? as u64 } else { 1 };
    let mut name = Vec::new();
    repeat(input, |input, hash| {
        let offset = input.offset();
        let mut expiry_ms = match ttls {
            FieldTtls::None | FieldTtls::Trailing => None,
            FieldTtls::Absolute | FieldTtls::Relative => {
                input.length()?.checked_sub(1).map(|distance| distance.saturating_add(earliest_ms))
            }
        };
        input.string_into(&mut name)?;
        at(offset, add_field(hash, &name, input.string()?))?;
        if ttls == FieldTtls::Trailing {
            // Valkey allows later times than Redis, which could not load them back from our files.
            let time_ms = u64::try_from(input.time_ms()?).ok();
            expiry_ms = time_ms.map(|ms| ms.min(FIELD_EXPIRY_MS_MAX));
        }
        at(offset, expire_field(hash, &name, expiry_ms))
    })
}

fn add_packed_field_with_ttl(
    hash: &mut Draft<Hash>,
    name: Element,
    rest: &mut Elements,
) -> Parsed<()> {
    let name = name.spelled();
    add_field(hash, &name, &rest.required()?.spelled())?;
    expire_field(hash, &name, Some(rest.integer()? as u64).filter(|&ms| ms != 0))
}

pub fn add_field(hash: &mut Draft<Hash>, name: &[u8], value: &[u8]) -> Parsed<()> {
    hash.edit().insert(name, value).then_some(()).ok_or("a hash field appears twice")
}

fn expire_field(hash: &mut Draft<Hash>, name: &[u8], expiry_ms: Option<u64>) -> Parsed<()> {
    if let Some(expiry_ms) = expiry_ms {
        if expiry_ms > FIELD_EXPIRY_MS_MAX {
            return Err("a hash field's TTL is out of range");
        }
        hash.edit().set_expiry_ms(name, Some(expiry_ms.max(1) as i64));
    }
    Ok(())
}
