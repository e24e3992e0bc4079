//! What the SCAN family shares.
