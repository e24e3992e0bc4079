//! Small collections as plain bytes with no spare room, which a key keeps in its own allocation.

mod cell;
mod row;
mod splice;

pub(super) use cell::{Cell, Probe, read_integer, width_of};
pub(super) use row::{Cells, Row};
pub(super) use splice::{RowMut, Span};
