//! `ringkeep check-rdb`: the verdict on an RDB file and a summary of its keys.
