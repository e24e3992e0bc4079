//! Reads everything that a server holds.
