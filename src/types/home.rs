//! Where a value lives, and the forms in which a small collection lives there as plain bytes.

use super::{Value, ValueRef};

/// How the bytes of a compact collection are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// A row of items.
    List = 1,
    /// Ascending integers of one width, and then that width.
    Integers,
    /// A row of members.
    Set,
    /// A row of members and scores by turns, ascending.
    ZSet,
    /// A row of fields and values by turns.
    Hash,
    /// The same, then one byte of each field's hash, and then how many fields there are.
    TaggedHash,
}

impl Form {
    /// The inverse of `as u32`.
    #[inline]
    pub fn from_number(number: u32) -> Option<Form> {
        Some(match number {
            1 => Form::List,
            2 => Form::Integers,
            3 => Form::Set,
            4 => Form::ZSet,
            5 => Form::Hash,
            6 => Form::TaggedHash,
            _ => return None,
        })
    }

    /// The bytes of a collection that has no elements.
    pub fn empty(self) -> &'static [u8] {
        match self {
            Form::Integers => &[1],
            Form::TaggedHash => &[0; 4],
            Form::List | Form::Set | Form::ZSet | Form::Hash => &[0; 2],
        }
    }
}

/// What holds a value: a key's entry, or a [`Value`] that no key has yet.
pub trait Home {
    fn value(&self) -> ValueRef<'_>;
    fn compact(&self) -> Option<(Form, &[u8])>;
    /// The value, unless it is plain bytes.
    fn object_mut(&mut self) -> Option<&mut Value>;
    /// Cuts the bytes of a compact collection or pads them with zeros, and returns them.
    fn resize(&mut self, len: usize) -> &mut [u8];
    fn replace(&mut self, value: Value);
}

impl Home for Value {
    fn value(&self) -> ValueRef<'_> {
        self.as_ref()
    }

    fn compact(&self) -> Option<(Form, &[u8])> {
        if let Value::Compact(form, bytes) = self { Some((*form, bytes)) } else { None }
    }

    fn object_mut(&mut self) -> Option<&mut Value> {
        if let Value::Compact(..) = self { None } else { Some(self) }
    }

    fn resize(&mut self, len: usize) -> &mut [u8] {
        let Value::Compact(_, bytes) = self else { unreachable!("only bytes are resized") };
        bytes.resize(len, 0);
        bytes
    }

    fn replace(&mut self, value: Value) {
        *self = value;
    }
}
