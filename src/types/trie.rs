//! A copy-on-write hash directory.
