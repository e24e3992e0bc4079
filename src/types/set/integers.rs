//! A small set of integers in ascending order. They are kept as text, so that members can be
//! borrowed, in cells of one width, so that they can be bisected.

use std::cmp::Ordering;

use crate::base::number::parse_i64;
use crate::types::packed::splice;

const MEMBERS_MAX: u16 = 512;
/// A length byte and the 20 characters of `i64::MIN`.
const CELL_BYTES_MAX: usize = 21;

#[derive(Clone, Default)]
pub struct Integers {
    /// Each is a length, the text, and padding.
    cells: Vec<u8>,
    cell_bytes: u8,
    len: u16,
}

/// Numeric order, for integers in their canonical spelling.
fn compare(left: &[u8], right: &[u8]) -> Ordering {
    let by_magnitude = left.len().cmp(&right.len()).then_with(|| left.iter().cmp(right));
    match (left.starts_with(b"-"), right.starts_with(b"-")) {
        (false, false) => by_magnitude,
        (true, true) => by_magnitude.reverse(),
        (left_negative, right_negative) => right_negative.cmp(&left_negative),
    }
}

impl Integers {
    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn memory_usage(&self) -> usize {
        self.cells.capacity()
    }

    pub fn get(&self, index: usize) -> &[u8] {
        let cell = &self.cells[index * usize::from(self.cell_bytes)..];
        &cell[1..=cell[0].into()]
    }

    /// The member's index, or where it belongs.
    pub fn search(&self, member: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match compare(self.get(middle), member) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }

    /// Whether the member is new; `None` if it is not an integer or there is no room.
    pub fn try_insert(&mut self, member: &[u8]) -> Option<bool> {
        let Err(index) = self.search(member) else { return Some(false) };
        if self.len == MEMBERS_MAX || parse_i64(member).is_none() {
            return None;
        }
        if member.len() >= self.cell_bytes.into() {
            let cell_bytes = member.len() as u8 + 1;
            let mut wider = Integers { cells: Vec::new(), cell_bytes, len: 0 };
            self.iter().for_each(|member| wider.insert_at(wider.len(), member));
            *self = wider;
        }
        self.insert_at(index, member);
        Some(true)
    }

    fn insert_at(&mut self, index: usize, member: &[u8]) {
        let width = usize::from(self.cell_bytes);
        let mut cell = [0; CELL_BYTES_MAX];
        cell[0] = member.len() as u8;
        cell[1..=member.len()].copy_from_slice(member);
        splice(&mut self.cells, index * width..index * width, &cell[..width]);
        self.len += 1;
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Ok(index) = self.search(member) else { return false };
        let width = usize::from(self.cell_bytes);
        splice(&mut self.cells, index * width..(index + 1) * width, &[]);
        self.len -= 1;
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }
}
