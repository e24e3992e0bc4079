//! Error replies.

use std::borrow::Cow;

use crate::store::keyspace::WrongType;

pub type CommandResult = Result<(), Error>;

/// The text of an error reply, starting with its code. It replaces whatever the command had written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Error = Error::fixed("ERR syntax error");
    pub const WRONG_TYPE: Error =
        Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
    pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
    pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
    pub const STRING_TOO_LONG: Error =
        Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    pub const OUT_OF_MEMORY: Error =
        Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

    /// `text` includes the code.
    pub const fn fixed(text: &'static str) -> Self {
        Error(Cow::Borrowed(text.as_bytes()))
    }

    /// An error with the code `ERR`.
    pub fn new(message: impl AsRef<[u8]>) -> Self {
        Error::from_parts(&[b"ERR ", message.as_ref()])
    }

    /// The parts include the code, and may be a user's bytes.
    pub fn from_parts(parts: &[&[u8]]) -> Self {
        Error(Cow::Owned(parts.concat()))
    }

    pub fn no_thread(cause: &std::io::Error) -> Self {
        Error::new(format!("cannot start a thread (is the task limit reached?): {cause}"))
    }

    pub fn arity(command: &str) -> Self {
        Error::new(format!("wrong number of arguments for '{command}' command"))
    }

    /// For a subcommand that exists but cannot take these arguments.
    pub fn subcommand_syntax(args: super::Args) -> Self {
        Error::from_parts(&[
            b"ERR unknown subcommand or wrong number of arguments for '",
            &args[1][..args[1].len().min(128)],
            b"'. Try ",
            &args[0].to_ascii_uppercase(),
            b" HELP.",
        ])
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Error::WRONG_TYPE
    }
}
