//! The hash type.

#[derive(Clone, Default)]
pub struct Hash {
    len: usize,
}

impl Hash {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Heap bytes, estimated in constant time.
    pub fn memory_usage(&self) -> usize {
        0
    }

    /// What OBJECT ENCODING reports.
    pub fn encoding(&self) -> &'static str {
        ""
    }

    /// A copy that shares no chunk with this one.
    pub fn duplicate(&self) -> Self {
        self.clone()
    }

    /// No field expires before this Unix time in milliseconds. `None` exactly when no field has a TTL.
    pub fn next_expiry_ms(&self) -> Option<i64> {
        None
    }

    /// Removes up to `limit` fields whose TTL is before `now_ms`, and returns their names.
    pub fn remove_expired(&mut self, _now_ms: i64, _limit: usize) -> Vec<Vec<u8>> {
        Vec::new()
    }
}
