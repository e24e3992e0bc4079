//! A small set of integers: ascending, all as wide as the widest, and then that width.

use std::cmp::Ordering;

use crate::types::Home;
use crate::types::compact::{read_integer, width_of};

pub const LEN_MAX: usize = 512;

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    cells: &'a [u8],
    width: u32,
    len: u32,
}

impl<'a> Integers<'a> {
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Self {
        let (&width, cells) = bytes.split_last().expect("integers end with their width");
        Integers { cells, width: width.into(), len: cells.len() as u32 / u32::from(width) }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.len as usize
    }

    pub fn cells(self) -> &'a [u8] {
        self.cells
    }

    #[inline]
    pub fn width(self) -> usize {
        self.width as usize
    }

    #[inline]
    pub fn get(self, index: usize) -> i64 {
        read_integer(&self.cells[index * self.width()..][..self.width()])
    }

    pub fn iter(self) -> impl Iterator<Item = i64> {
        self.cells.chunks_exact(self.width()).map(read_integer)
    }

    /// The member's index, or where it belongs.
    #[inline]
    pub fn search(self, member: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&member) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

/// Adds a member at `index` of `len` that are `width` wide, widening them if it needs more.
pub fn insert(home: &mut dyn Home, (len, width): (usize, usize), index: usize, member: i64) {
    let new_width = width.max(width_of(member));
    let bytes = home.resize((len + 1) * new_width + 1);
    let write = |bytes: &mut [u8], index: usize, integer: i64| {
        bytes[index * new_width..][..new_width]
            .copy_from_slice(&integer.to_le_bytes()[..new_width]);
    };
    if new_width > width {
        for at in (0..len).rev() {
            write(bytes, at, read_integer(&bytes[at * width..][..width]));
        }
    }
    bytes.copy_within(index * new_width..len * new_width, (index + 1) * new_width);
    write(bytes, index, member);
    bytes[(len + 1) * new_width] = new_width as u8;
}

/// Removes the member at `index` of `len` that are `width` wide.
pub fn remove(home: &mut dyn Home, (len, width): (usize, usize), index: usize) {
    home.resize(len * width + 1).copy_within((index + 1) * width.., index * width);
    home.resize((len - 1) * width + 1);
}
