//! What commands answer and do: each type of value, scripts, and the comparison with Redis.

#[path = "../support/mod.rs"]
mod support;

mod bitmaps;
mod blocking;
mod conversation;
mod differential;
mod geo;
mod hashes_and_sets;
mod hyperloglog;
mod introspection;
mod lists;
mod scripting;
mod sorted_sets;
mod streams;
mod strings;
mod transcripts;
