//! A copy-on-write counted tree.
