//! The RDB format, and a data set as commands. A codec: it knows nothing of files or the server.

mod checksum;
mod commands;
mod decode;
mod decode_stream;
mod encode;
mod encode_stream;
mod encoder;
mod envelope;
mod error;
mod format;
mod frame;
mod input;
pub mod lzf;
mod output;
mod packed;
mod payload;
mod reader;
mod resync;
mod scavenge;
mod templates;
#[cfg(test)]
mod tests;

pub use checksum::Checksum;
pub use decode::Decoded;
pub use encoder::{Encoder, Format};
pub use envelope::{Compression, expand_readable};
pub use error::{Error, Problem, Result, printable_key};
pub use format::Dialect;
pub use frame::Run;
pub use payload::{PayloadError, dump_functions, dump_value, restore_functions, restore_value};
pub use reader::{Entry, Reader, Record, Usage, verify};
pub use scavenge::{Find, scavenge};
