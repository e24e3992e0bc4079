//! The types that commands ask the keyspace for by name.

use super::{Form, Home, Kind, Value, ValueRef};

pub trait Collection: Sized + 'static {
    const KIND: Kind;
    /// The form of a new one, unless that is an object from the start.
    const FORM: Option<Form>;
    type Ref<'a>: Copy;
    type Mut<'a>;

    fn from_ref(value: ValueRef<'_>) -> Option<Self::Ref<'_>>;
    fn from_home(home: &mut impl Home) -> Option<Self::Mut<'_>>;
    fn empty() -> Value;
}

/// A collection that is compact while it is small, and an object of this type otherwise.
pub trait Compactable: Collection {
    const FIRST_FORM: Form;

    fn duplicate(collection: Self::Ref<'_>) -> Value;
    fn from_mut(value: &mut Value) -> Option<&mut Self>;
    fn expand(collection: Self::Ref<'_>) -> Value;
}
