//! The configuration: one table of directives behind the file, the command line and CONFIG.

mod directive;
mod foreign;
mod load;
#[cfg(test)]
mod reference;
mod rewrite;
mod settings;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod values;

pub use directive::{Access, DIRECTIVES, Directive};
pub use load::{ConfigError, resolve_directory};
pub use rewrite::rewritten;
pub use settings::Settings;
pub use table::{Config, THREADS_MAX};
pub use text::{is_remark, read_text};
pub use values::*;
