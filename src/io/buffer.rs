//! Memory that a ring can register and a direct write can use.

use std::ops::{Deref, DerefMut};

/// The alignment of direct writes: in memory, in the file and in length.
pub const BLOCK_BYTES: usize = 4096;

/// Whole, aligned blocks that never move. The default one is empty.
#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    /// Its index among the registered buffers of the queue that it came with.
    pub(super) registration: Option<u16>,
}

impl Buffer {
    /// A zeroed buffer of at least `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self::aligned(bytes, BLOCK_BYTES)
    }

    /// Registering charges the memlock limit for every huge page that a buffer touches, so this
    /// one straddles none that it need not.
    pub(super) fn for_registering(bytes: usize) -> Self {
        Self::aligned(bytes, bytes.next_power_of_two().max(BLOCK_BYTES))
    }

    fn aligned(bytes: usize, alignment: usize) -> Self {
        let bytes = bytes.next_multiple_of(BLOCK_BYTES);
        let mut memory = vec![0; bytes + alignment];
        let address = memory.as_ptr().addr();
        let start = address.next_multiple_of(alignment) - address;
        memory.truncate(start + bytes);
        Self { memory, start, registration: None }
    }

    pub fn is_registered(&self) -> bool {
        self.registration.is_some()
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
