//! The offline subcommands.
