//! One iterator over either of a collection's two forms.

#[derive(Clone)]
pub enum Either<A, B> {
    Compact(A),
    Object(B),
}

impl<A: Iterator, B: Iterator<Item = A::Item>> Iterator for Either<A, B> {
    type Item = A::Item;

    #[inline]
    fn next(&mut self) -> Option<A::Item> {
        match self {
            Either::Compact(items) => items.next(),
            Either::Object(items) => items.next(),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Either::Compact(items) => items.size_hint(),
            Either::Object(items) => items.size_hint(),
        }
    }

    #[inline]
    fn fold<T, F: FnMut(T, A::Item) -> T>(self, first: T, step: F) -> T {
        match self {
            Either::Compact(items) => items.fold(first, step),
            Either::Object(items) => items.fold(first, step),
        }
    }
}

impl<A: DoubleEndedIterator, B: DoubleEndedIterator<Item = A::Item>> DoubleEndedIterator
    for Either<A, B>
{
    #[inline]
    fn next_back(&mut self) -> Option<A::Item> {
        match self {
            Either::Compact(items) => items.next_back(),
            Either::Object(items) => items.next_back(),
        }
    }
}

impl<A: ExactSizeIterator, B: ExactSizeIterator<Item = A::Item>> ExactSizeIterator
    for Either<A, B>
{
}
