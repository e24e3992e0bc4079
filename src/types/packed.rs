//! Byte strings packed into one allocation.
