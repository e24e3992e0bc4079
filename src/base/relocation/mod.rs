//! Moves blocks out of the allocator's sparse pages, so that those can go back to the kernel.
//!
//! The data is walked twice, in slices: once for a [`Census`] of the pages, and once to empty the
//! sparsest. It may change between slices. A block is then missed or seen twice, which is harmless.

mod census;
mod plugs;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::memory::block_bytes;
use census::Census;
use plugs::Plugs;

/// A slice ends after about this many cache misses.
const SLICE_STEPS: isize = 512;
/// Copying this much counts as one step.
const STEP_BYTES: usize = 256;
/// A block stays where it is if this many free ones in a row are in pages that are being emptied.
const PLUGS_IN_A_ROW_MAX: usize = 4096;

static PAUSES: AtomicUsize = AtomicUsize::new(0);

/// Nothing is moved while one exists.
pub struct Pause(());

impl Pause {
    pub fn begin() -> Self {
        PAUSES.fetch_add(1, Relaxed);
        Pause(())
    }

    pub fn is_on() -> bool {
        PAUSES.load(Relaxed) != 0
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        PAUSES.fetch_sub(1, Relaxed);
    }
}

/// Something that owns blocks.
pub trait Movable {
    /// Shows its own blocks to the mover, and then its parts, in at most one call of
    /// [`Mover::each`] or [`Mover::parts`], or by handing the mover to its only part.
    fn relocate(&mut self, mover: &mut Mover);
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Flow {
    #[default]
    Running,
    /// The slice is over, and the walk is on its way out.
    Leaving,
    /// It is on its way back to where the last slice ended.
    Resuming,
}

#[derive(Default)]
pub struct Mover {
    census: Census,
    is_moving: bool,
    plugs: Plugs,
    /// Between slices, the index of the next item at each level, outermost last.
    path: Vec<usize>,
    flow: Flow,
    steps_left: isize,
    moved_blocks: u64,
}

impl Mover {
    /// Goes on with a walk of `root`. True if that is over.
    pub fn slice(&mut self, root: &mut (impl Movable + ?Sized)) -> bool {
        self.flow = if self.path.is_empty() { Flow::Running } else { Flow::Resuming };
        self.steps_left = SLICE_STEPS;
        root.relocate(self);
        if self.flow != Flow::Leaving {
            self.path.clear();
        }
        self.path.is_empty()
    }

    /// Ends the census, and chooses pages that hold at most `moved_bytes_max`. Returns their size.
    pub fn begin_moving(&mut self, moved_bytes_max: usize) -> usize {
        self.is_moving = true;
        self.census.condemn(moved_bytes_max)
    }

    /// After the last walk, lets go of a slice of the emptied pages. True once none is left.
    pub fn release_slice(&mut self) -> bool {
        self.plugs.release(SLICE_STEPS as usize)
    }

    /// How many blocks were moved since the last call.
    pub fn take_moved_blocks(&mut self) -> u64 {
        std::mem::take(&mut self.moved_blocks)
    }

    /// True for the owners of the place where the last slice ended. That slice saw their blocks.
    pub fn is_resuming(&self) -> bool {
        self.flow == Flow::Resuming
    }

    pub fn each<T>(&mut self, items: &mut [T], mut visit: impl FnMut(&mut T, &mut Self)) {
        let start = if self.is_resuming() { self.path.pop().unwrap_or(0) } else { 0 };
        for (index, item) in items.iter_mut().enumerate().skip(start) {
            if index > start || self.path.is_empty() {
                self.flow = Flow::Running;
                self.path.clear();
            }
            if self.steps_left <= 0 && index > start {
                self.flow = Flow::Leaving;
            } else {
                self.steps_left -= 1;
                visit(item, self);
            }
            if self.flow == Flow::Leaving {
                return self.path.push(index);
            }
        }
    }

    pub fn parts(&mut self, parts: &mut [&mut dyn Movable]) {
        self.each(parts, |part, mover| part.relocate(mover));
    }

    /// True if the caller should now copy the block of `bytes` that holds `address` to a new one.
    pub fn wants_moved<T>(&mut self, address: *const T, bytes: usize) -> bool {
        let bytes = block_bytes(bytes);
        if self.is_resuming() || bytes == 0 {
            return false;
        } else if !self.is_moving {
            self.census.count(address.addr(), bytes);
            return false;
        } else if !self.census.is_condemned(address.addr(), bytes) {
            return false;
        }
        self.steps_left -= (bytes / STEP_BYTES) as isize;
        for _ in 0..PLUGS_IN_A_ROW_MAX {
            self.steps_left -= 1;
            if !self.plugs.take_next_if(bytes, |next| self.census.is_condemned(next, bytes)) {
                self.moved_blocks += 1;
                return true;
            }
        }
        false
    }

    /// The vector's own block, which keeps its capacity.
    pub fn vec<T>(&mut self, vec: &mut Vec<T>) {
        if self.wants_moved(vec.as_ptr(), vec.capacity() * size_of::<T>()) {
            let mut moved = Vec::with_capacity(vec.capacity());
            moved.append(vec);
            *vec = moved;
        }
    }

    /// The box's own block. `T::default` must not allocate.
    pub fn boxed<T: Default>(&mut self, boxed: &mut Box<T>) {
        if self.wants_moved(&raw const **boxed, size_of::<T>()) {
            let mut moved = Box::default();
            std::mem::swap(&mut *moved, &mut **boxed);
            *boxed = moved;
        }
    }
}

impl Movable for () {
    fn relocate(&mut self, _: &mut Mover) {}
}

impl Movable for Vec<u8> {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.vec(self);
    }
}

impl Movable for Box<[u8]> {
    fn relocate(&mut self, mover: &mut Mover) {
        if mover.wants_moved(self.as_ptr(), self.len()) {
            *self = self.clone();
        }
    }
}

impl<T: Movable> Movable for Option<T> {
    fn relocate(&mut self, mover: &mut Mover) {
        if let Some(inner) = self {
            inner.relocate(mover);
        }
    }
}

impl<T: Movable + Default> Movable for Box<T> {
    fn relocate(&mut self, mover: &mut Mover) {
        mover.boxed(self);
        T::relocate(self, mover);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    struct Rows(Vec<Vec<Vec<u8>>>, usize);

    impl Movable for Rows {
        fn relocate(&mut self, mover: &mut Mover) {
            mover.each(&mut self.0, |row, mover| {
                mover.each(row, |item, mover| {
                    self.1 += 1;
                    item.relocate(mover);
                });
            });
        }
    }

    #[test]
    fn sliced_walks_see_each_block_once_and_pack_the_survivors() {
        let item = |n: usize| vec![n as u8; 700];
        let mut rows = Rows((0..9).map(|row| (0..row * 2000).map(item).collect()).collect(), 0);
        let mut random = fastrand::Rng::with_seed(1);
        rows.0.iter_mut().for_each(|row| row.retain(|_| random.u8(..10) == 0));
        let pages = |rows: &Rows| {
            let items = rows.0.iter().flatten();
            items.map(|item| item.as_ptr().addr() >> 16).collect::<HashSet<_>>().len()
        };
        let (pages_before, model, mut mover) = (pages(&rows), rows.0.clone(), Mover::default());

        while !mover.slice(&mut rows) {}
        assert_eq!(rows.1, model.iter().flatten().count());
        assert!(mover.begin_moving(usize::MAX) > 40 << 20);
        while !mover.slice(&mut rows) {}
        while !mover.release_slice() {}
        assert!(rows.0 == model);
        assert!(pages(&rows) < pages_before / 4, "{} of {pages_before}", pages(&rows));
    }
}
