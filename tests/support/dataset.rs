//! A data set of every type.
