//! The zset type.

#[derive(Clone, Default)]
pub struct ZSet {
    len: usize,
}

impl ZSet {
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
}
