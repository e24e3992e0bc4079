//! The configuration: one table of directives behind the file, the command line and CONFIG.

mod directive;
mod foreign;
mod load;
mod settings;
mod syntax;
mod table;
mod text;
mod values;
mod words;

pub use load::ConfigError;
pub use settings::Settings;
pub use table::Config;
pub use values::*;
pub use words::{UnbalancedQuotes, quote, split_args};
