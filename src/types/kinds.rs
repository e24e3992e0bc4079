//! Ties each type of collection to its ways of being read and written.

use super::{
    Collection, Compactable, Edit, Form, Hash, HashRef, Home, Kind, List, ListRef, Set, SetRef,
    Stream, Value, ValueRef, ZSet, ZSetRef,
};

macro_rules! compactable {
    ($($name:ident $reference:ident $form:ident;)*) => {$(
        impl Collection for $name {
            const KIND: Kind = Kind::$name;
            const FORM: Option<Form> = Some(Self::FIRST_FORM);
            type Ref<'a> = $reference<'a>;
            type Mut<'a> = Edit<'a, Self>;

            #[inline]
            fn from_ref(value: ValueRef<'_>) -> Option<$reference<'_>> {
                if let ValueRef::$name(inner) = value { Some(inner) } else { None }
            }

            #[inline]
            fn from_home(home: &mut impl Home) -> Option<Edit<'_, Self>> {
                Edit::of(home)
            }

            fn empty() -> Value {
                Value::Compact(Self::FIRST_FORM, Self::FIRST_FORM.empty().to_vec())
            }
        }

        impl Compactable for $name {
            const FIRST_FORM: Form = Form::$form;

            fn duplicate(collection: Self::Ref<'_>) -> Value {
                ValueRef::$name(collection).duplicate()
            }

            #[inline]
            fn from_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }

            fn expand(collection: $reference<'_>) -> Value {
                Value::$name(collection.to_object())
            }
        }
    )*};
}

compactable! {
    List ListRef List;
    Set SetRef Integers;
    Hash HashRef Hash;
    ZSet ZSetRef ZSet;
}

impl Collection for Stream {
    const KIND: Kind = Kind::Stream;
    const FORM: Option<Form> = None;
    type Ref<'a> = &'a Stream;
    type Mut<'a> = &'a mut Stream;

    fn from_ref(value: ValueRef<'_>) -> Option<&Stream> {
        if let ValueRef::Stream(stream) = value { Some(stream) } else { None }
    }

    fn from_home(home: &mut impl Home) -> Option<&mut Stream> {
        if let Value::Stream(stream) = home.object_mut()? { Some(stream) } else { None }
    }

    fn empty() -> Value {
        Value::Stream(Box::default())
    }
}
