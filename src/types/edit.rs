//! Changing a collection where it lives, in whichever form its size calls for.

use std::marker::PhantomData;

use super::{Compactable, Home, Value};

/// Write access to a collection of type `T`. Each type's module has the methods.
pub struct Edit<'a, T> {
    pub(super) home: &'a mut dyn Home,
    kind: PhantomData<T>,
}

impl<'a, T: Compactable> Edit<'a, T> {
    /// `None` if the value has another type.
    #[inline]
    pub fn of(home: &'a mut impl Home) -> Option<Self> {
        (home.value().kind() == T::KIND).then_some(Edit { home, kind: PhantomData })
    }

    #[inline]
    pub fn read(&self) -> T::Ref<'_> {
        T::from_ref(self.home.value()).expect("the type was checked")
    }

    /// The collection, if it is an object already.
    #[inline]
    pub(super) fn as_object(&mut self) -> Option<&mut T> {
        self.home.object_mut().and_then(T::from_mut)
    }

    /// The collection as an object, which a compact one becomes first.
    #[inline]
    pub fn object(&mut self) -> &mut T {
        if self.home.compact().is_some() {
            self.expand();
        }
        self.as_object().expect("the type was checked")
    }

    #[cold]
    fn expand(&mut self) {
        let object = T::expand(self.read());
        self.home.replace(object);
    }

    /// Takes the value away, and leaves an empty one.
    pub fn clear(&mut self) {
        self.home.replace(T::empty());
    }
}

/// A collection that is being built for no key yet. It is compact for as long as it is small.
pub struct Draft<T>(Value, PhantomData<T>);

impl<T: Compactable> Default for Draft<T> {
    fn default() -> Self {
        /// Spares most drafts any reallocation.
        const CAPACITY_BYTES: usize = 256;
        let mut bytes = Vec::with_capacity(CAPACITY_BYTES);
        bytes.extend_from_slice(T::FIRST_FORM.empty());
        Draft(Value::Compact(T::FIRST_FORM, bytes), PhantomData)
    }
}

impl<T: Compactable> Draft<T> {
    pub fn copy_of(original: T::Ref<'_>) -> Self {
        Draft(T::duplicate(original), PhantomData)
    }

    #[inline]
    pub fn edit(&mut self) -> Edit<'_, T> {
        Edit { home: &mut self.0, kind: PhantomData }
    }

    pub fn read(&self) -> T::Ref<'_> {
        T::from_ref(self.0.as_ref()).expect("a draft keeps its type")
    }

    pub fn into_value(self) -> Value {
        self.0
    }
}
