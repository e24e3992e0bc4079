//! Formats, to and from bytes. Nothing here opens a file or a socket.

pub mod annotation;
pub mod rdb;
pub mod resp;
