//! Growing and emptying byte buffers without holding their contents twice.

use super::memory::{Overhead, discard_pages, is_short};

/// A buffer up to this size is not worth declaring while it grows.
pub const SMALL_BYTES: usize = 64 << 10;
/// A buffer of this size gives its pages back while it is copied. Smaller ones are better reused.
const LARGE_BYTES: usize = 2 << 20;
/// Where no limit is near, faulting those pages in again costs more than it is worth up to here.
const UNLIMITED_LARGE_BYTES: usize = 32 << 20;
const SLICE_BYTES: usize = 1 << 20;

/// Makes room for `bytes` more. See [`grow`].
#[inline]
pub fn reserve(buffer: &mut Vec<u8>, bytes: usize, declared: &mut Overhead) {
    if buffer.capacity() - buffer.len() < bytes {
        grow(buffer, bytes, usize::MAX, declared);
    }
}

/// Doubles the capacity up to `capacity_max`, and in any case makes room for `bytes` more.
///
/// All of it is `declared` before it is allocated, so that no thread evicts keys for it meanwhile.
#[cold]
pub fn grow(buffer: &mut Vec<u8>, bytes: usize, capacity_max: usize, declared: &mut Overhead) {
    let doubled = (2 * buffer.capacity()).max(64);
    let capacity = doubled.min(capacity_max).max(buffer.len() + bytes);
    if capacity <= SMALL_BYTES {
        return buffer.reserve_exact(capacity - buffer.len());
    }
    declared.set(buffer.capacity() + capacity);
    let is_limited = capacity_max != usize::MAX || is_short();
    if buffer.len() < if is_limited { LARGE_BYTES } else { UNLIMITED_LARGE_BYTES } {
        buffer.reserve_exact(capacity - buffer.len());
    } else {
        let mut old = std::mem::replace(buffer, Vec::with_capacity(capacity));
        consume(&mut old, |slice| buffer.extend_from_slice(slice));
    }
    declared.set(capacity);
}

/// Appends `bytes`, and leaves only the unused part of a buffer that is not small `declared`.
pub fn extend(buffer: &mut Vec<u8>, bytes: &[u8], declared: &mut Overhead) {
    reserve(buffer, bytes.len(), declared);
    buffer.extend_from_slice(bytes);
    if buffer.capacity() > SMALL_BYTES {
        declared.set(buffer.capacity() - buffer.len());
    }
}

/// Shows `bytes` to `take` in slices. What they hold afterwards is unspecified.
pub fn consume(bytes: &mut [u8], mut take: impl FnMut(&[u8])) {
    if bytes.len() < LARGE_BYTES {
        return take(bytes);
    }
    for slice in bytes.chunks_mut(SLICE_BYTES) {
        take(slice);
        // SAFETY: the slice is borrowed exclusively, and has been shown.
        unsafe { discard_pages(slice.as_mut_ptr(), slice.len()) };
    }
}

/// Cuts a buffer to `len` bytes, and gives the memory of the rest back at once.
pub fn cut_back(buffer: &mut Vec<u8>, len: usize) {
    consume(buffer.get_mut(len..).unwrap_or_default(), |_| {});
    buffer.truncate(len);
    buffer.shrink_to_fit();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_survive_growing_and_cutting() {
        let (mut buffer, mut model, mut declared) = (Vec::new(), Vec::new(), Overhead::default());
        for round in 1..=25 {
            let piece = vec![round; 700_001];
            extend(&mut buffer, &piece, &mut declared);
            model.extend_from_slice(&piece);
        }
        assert!(buffer == model);
        cut_back(&mut buffer, 1_000_003);
        assert!(buffer == model[..1_000_003]);
    }
}
