//! The values a key can hold. Small collections are [`compact`] bytes. Large ones are objects built
//! from [`chunk::Chunk`]s, so that a snapshot clones one in constant time and a later write copies
//! only the chunks it touches.

pub mod chunk;
mod collection;
mod compact;
mod edit;
mod either;
mod element;
pub mod hash;
mod home;
mod kinds;
pub mod list;
mod packed;
pub mod set;
pub mod stream;
pub mod text;
mod tree;
mod trie;
pub mod zset;

pub use collection::{Collection, Compactable};
pub use edit::{Draft, Edit};
pub use element::Element;
pub use hash::{Hash, HashRef, Unexpired};
pub use home::{Form, Home};
pub use list::{List, ListRef};
pub use set::{Set, SetRef};
pub use stream::Stream;
pub use text::{Rope, Text};
pub use trie::{MemberHash, Reach};
pub use zset::{ZSet, ZSetRef};

use crate::base::prefetch::Burst;
use crate::base::relocation::{Movable, Mover};
use compact::Row;

/// An owned value. `clone` shares chunks and is meant for snapshots; COPY duplicates.
#[derive(Clone)]
pub enum Value {
    /// A string of any length. The keyspace stores short ones next to their key instead.
    Text(Rope),
    /// A small collection. The keyspace stores its bytes next to the key.
    Compact(Form, Vec<u8>),
    List(List),
    Set(Set),
    Hash(Hash),
    ZSet(ZSet),
    Stream(Box<Stream>),
}

/// A borrowed value, however it is stored.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    Text(Text<'a>),
    List(ListRef<'a>),
    Set(SetRef<'a>),
    Hash(HashRef<'a>),
    ZSet(ZSetRef<'a>),
    Stream(&'a Stream),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Text,
    List,
    Set,
    Hash,
    ZSet,
    Stream,
}

impl Kind {
    /// What TYPE reports.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Text => "string",
            Kind::List => "list",
            Kind::Set => "set",
            Kind::Hash => "hash",
            Kind::ZSet => "zset",
            Kind::Stream => "stream",
        }
    }
}

impl Form {
    #[inline]
    pub fn read(self, bytes: &[u8]) -> ValueRef<'_> {
        match self {
            Form::List => ValueRef::List(ListRef::Compact(Row::read(bytes))),
            Form::Integers | Form::Set => ValueRef::Set(SetRef::read(self, bytes)),
            Form::ZSet => ValueRef::ZSet(ZSetRef::Compact(Row::read(bytes))),
            Form::Hash | Form::TaggedHash => ValueRef::Hash(HashRef::read(self, bytes)),
        }
    }
}

impl Value {
    #[inline]
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Value::Text(rope) => ValueRef::Text(Text::Chunked(rope)),
            Value::Compact(form, bytes) => form.read(bytes),
            Value::List(list) => ValueRef::List(ListRef::Object(list)),
            Value::Set(set) => ValueRef::Set(SetRef::Object(set)),
            Value::Hash(hash) => ValueRef::Hash(HashRef::Object(hash)),
            Value::ZSet(zset) => ValueRef::ZSet(ZSetRef::Object(zset)),
            Value::Stream(stream) => ValueRef::Stream(stream),
        }
    }

    /// The compact form of a small object. One that a key holds already must be smaller still, so
    /// that it does not change back and forth.
    #[inline]
    pub fn compacted(&self, is_stored: bool) -> Option<Value> {
        match self {
            Value::List(list) => list.compacted(),
            Value::ZSet(zset) => zset.compacted(if is_stored { 64 } else { 0 }),
            Value::Hash(hash) => hash.compacted(),
            _ => None,
        }
    }

    /// Adds to `burst` where lookups of `members` will go. True if there is more to reach.
    #[inline]
    pub fn locate(
        &self,
        members: impl Iterator<Item = MemberHash>,
        reach: Reach,
        burst: &mut Burst,
    ) -> bool {
        let map = match self {
            Value::Hash(hash) => Some(hash.fields()),
            Value::Set(set) => Some(set.members()),
            Value::ZSet(zset) => zset.scores(),
            _ => None,
        };
        map.is_some_and(|map| map.locate(members, reach, burst))
    }
}

impl ValueRef<'_> {
    #[inline]
    pub fn kind(self) -> Kind {
        match self {
            ValueRef::Text(_) => Kind::Text,
            ValueRef::List(_) => Kind::List,
            ValueRef::Set(_) => Kind::Set,
            ValueRef::Hash(_) => Kind::Hash,
            ValueRef::ZSet(_) => Kind::ZSet,
            ValueRef::Stream(_) => Kind::Stream,
        }
    }

    /// Bytes of a string, elements of anything else.
    pub fn len(self) -> usize {
        match self {
            ValueRef::Text(text) => text.len(),
            ValueRef::List(list) => list.len(),
            ValueRef::Set(set) => set.len(),
            ValueRef::Hash(hash) => hash.len(),
            ValueRef::ZSet(zset) => zset.len(),
            ValueRef::Stream(stream) => stream.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        match self {
            ValueRef::Text(text) => text.is_empty(),
            ValueRef::List(list) => list.is_empty(),
            ValueRef::Set(set) => set.is_empty(),
            ValueRef::Hash(hash) => hash.is_empty(),
            ValueRef::ZSet(zset) => zset.is_empty(),
            ValueRef::Stream(stream) => stream.is_empty(),
        }
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(self) -> usize {
        match self {
            ValueRef::Text(text) => text.len(),
            ValueRef::List(ListRef::Object(list)) => list.memory_usage(),
            ValueRef::Set(SetRef::Object(set)) => set.members().memory_usage(),
            ValueRef::Hash(HashRef::Object(hash)) => hash.memory_usage(),
            ValueRef::ZSet(ZSetRef::Object(zset)) => zset.memory_usage(),
            ValueRef::Stream(stream) => stream.memory_usage(),
            ValueRef::List(ListRef::Compact(row))
            | ValueRef::Set(SetRef::Compact(row))
            | ValueRef::ZSet(ZSetRef::Compact(row)) => row.bytes(),
            ValueRef::Set(SetRef::Integers(integers)) => integers.cells().len(),
            ValueRef::Hash(HashRef::Compact(fields)) => fields.row().bytes(),
        }
    }

    /// What OBJECT ENCODING reports: the name of the nearest thing in Redis.
    pub fn encoding(self) -> &'static str {
        match self {
            ValueRef::Text(Text::Flat(bytes))
                if crate::base::number::parse_i64(bytes).is_some() =>
            {
                "int"
            }
            ValueRef::Text(text) if text.len() <= 44 => "embstr",
            ValueRef::Text(_) => "raw",
            ValueRef::List(list) => list.encoding(),
            ValueRef::Set(set) => set.encoding(),
            ValueRef::Hash(hash) => hash.encoding(),
            ValueRef::ZSet(zset) => zset.encoding(),
            ValueRef::Stream(stream) => stream.encoding(),
        }
    }

    /// A copy that shares no chunk with the original, so that each is accounted and freed alone.
    pub fn duplicate(self) -> Value {
        match self {
            ValueRef::Text(text) => Value::Text(text.pieces().collect()),
            ValueRef::List(ListRef::Compact(row)) => Value::Compact(Form::List, row.to_vec()),
            ValueRef::List(ListRef::Object(list)) => Value::List(list.duplicate()),
            ValueRef::Set(set) => set.duplicate(),
            ValueRef::Hash(hash) => hash.duplicate(),
            ValueRef::ZSet(ZSetRef::Compact(row)) => Value::Compact(Form::ZSet, row.to_vec()),
            ValueRef::ZSet(ZSetRef::Object(zset)) => Value::ZSet(zset.duplicate()),
            ValueRef::Stream(stream) => Value::Stream(Box::new(stream.duplicate())),
        }
    }
}

impl Movable for Value {
    fn relocate(&mut self, mover: &mut Mover) {
        match self {
            Value::Text(rope) => rope.relocate(mover),
            Value::Compact(_, bytes) => bytes.relocate(mover),
            Value::List(list) => list.relocate(mover),
            Value::Set(set) => set.relocate(mover),
            Value::Hash(hash) => hash.relocate(mover),
            Value::ZSet(zset) => zset.relocate(mover),
            Value::Stream(stream) => stream.relocate(mover),
        }
    }
}
