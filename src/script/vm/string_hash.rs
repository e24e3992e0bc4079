//! The hash by which Lua interns every string, and places it in a table. `build.rs` has Lua call it.
//!
//! Lua's own reads at most 32 of the bytes. Long strings that differ elsewhere then share one
//! chain, and making them takes quadratic time.

use std::ffi::{c_char, c_uint};
use std::hash::{BuildHasher, Hasher};

/// Longer strings are seldom keys, and a byte at a time would be slow for them.
const BYTEWISE_BYTES_MAX: usize = 128;

/// Fixed, so that a script meets a table's keys in the same order after a restart.
const LONG_HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);

fn hash(text: &[u8]) -> u32 {
    if text.len() > BYTEWISE_BYTES_MAX {
        let mut hasher = LONG_HASHER.build_hasher();
        hasher.write(text);
        return hasher.finish() as u32;
    }
    // Lua's formula over all bytes, as in Redis, so `pairs` and `cjson` order keys as they do there.
    text.iter().rfold(text.len() as u32, |hash, &byte| {
        hash ^ (hash << 5).wrapping_add(hash >> 2).wrapping_add(byte.into())
    })
}

/// # Safety
/// Unless `len` is zero, `start` points to that many readable bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn ringkeep_lua_string_hash(start: *const c_char, len: usize) -> c_uint {
    // SAFETY: the caller's promise.
    hash(if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start.cast(), len) } })
}
