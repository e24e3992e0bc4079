//! The values a key can hold. Large ones are built from [`chunk::Chunk`]s, so that a snapshot
//! clones one in constant time and a later write copies only the chunks it touches.

pub mod chunk;
pub mod hash;
pub mod list;
mod packed;
pub mod set;
pub mod stream;
pub mod text;
mod tree;
mod trie;
pub mod zset;

pub use hash::{Hash, Unexpired};
pub use list::List;
pub use set::Set;
pub use stream::Stream;
pub use text::{Rope, Text};
pub use trie::{MemberHash, Reach};
pub use zset::ZSet;

use crate::base::prefetch::Burst;

/// An owned value. `clone` shares chunks and is meant for snapshots; COPY duplicates.
#[derive(Clone)]
pub enum Value {
    /// A string of any length. The keyspace stores short ones next to their key instead.
    Text(Rope),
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
    List(&'a List),
    Set(&'a Set),
    Hash(&'a Hash),
    ZSet(&'a ZSet),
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

impl Value {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Value::Text(rope) => ValueRef::Text(Text::Chunked(rope)),
            Value::List(list) => ValueRef::List(list),
            Value::Set(set) => ValueRef::Set(set),
            Value::Hash(hash) => ValueRef::Hash(hash),
            Value::ZSet(zset) => ValueRef::ZSet(zset),
            Value::Stream(stream) => ValueRef::Stream(stream),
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
            Value::Set(set) => set.map(),
            Value::ZSet(zset) => zset.scores(),
            _ => None,
        };
        map.is_some_and(|map| map.locate(members, reach, burst))
    }
}

impl ValueRef<'_> {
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

    pub fn is_empty(self) -> bool {
        match self {
            ValueRef::Text(text) => text.is_empty(),
            ValueRef::Hash(hash) => hash.is_empty(),
            other => other.len() == 0,
        }
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(self) -> usize {
        match self {
            ValueRef::Text(text) => text.len(),
            ValueRef::List(list) => list.memory_usage(),
            ValueRef::Set(set) => set.memory_usage(),
            ValueRef::Hash(hash) => hash.memory_usage(),
            ValueRef::ZSet(zset) => zset.memory_usage(),
            ValueRef::Stream(stream) => stream.memory_usage(),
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
            ValueRef::List(list) => Value::List(list.duplicate()),
            ValueRef::Set(set) => Value::Set(set.duplicate()),
            ValueRef::Hash(hash) => Value::Hash(hash.duplicate()),
            ValueRef::ZSet(zset) => Value::ZSet(zset.duplicate()),
            ValueRef::Stream(stream) => Value::Stream(Box::new(stream.duplicate())),
        }
    }
}

/// A value type that commands ask the keyspace for by name.
pub trait Collection: Default + 'static {
    const KIND: Kind;
    fn from_ref(value: ValueRef<'_>) -> Option<&Self>;
    fn from_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! collections {
    ($($name:ident)*) => {$(
        impl Collection for $name {
            const KIND: Kind = Kind::$name;

            fn from_ref(value: ValueRef<'_>) -> Option<&Self> {
                if let ValueRef::$name(inner) = value { Some(inner) } else { None }
            }

            fn from_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$name(self.into())
            }
        }
    )*};
}

collections!(List Set Hash ZSet Stream);
