//! How the subcommands talk to their user. Standard output carries the result and nothing else.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::{Report, ToolError};

pub struct Console {
    json: bool,
}

impl Console {
    pub fn new(json: bool) -> Self {
        Console { json }
    }

    /// A bar that counts bytes. It is drawn only on a terminal, and erased when dropped.
    pub fn progress(&self, label: &str, total_bytes: u64) -> ProgressBar {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {eta}")
            .expect("the template is well formed");
        ProgressBar::new(total_bytes)
            .with_style(style)
            .with_message(label.escape_debug().to_string())
            .with_finish(ProgressFinish::AndClear)
    }

    /// Asks a question. Anything but a yes, the end of input included, is a no.
    pub fn confirm(&self, question: &str) -> bool {
        let mut answer = String::new();
        write!(io::stderr(), "{question} Continue? [y/N]: ").is_ok()
            && io::stdin().read_line(&mut answer).is_ok()
            && matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes")
    }

    pub(super) fn print(&self, outcome: &Result<Report, ToolError>) {
        // With the reader gone there is nobody to tell; the exit code still has the verdict.
        let _ = match (outcome, self.json) {
            (Ok(report), true) => writeln!(io::stdout(), "{}", report.json),
            (Ok(report), false) => writeln!(io::stdout(), "{}", report.text.trim_end()),
            (Err(error), true) => {
                writeln!(io::stdout(), "{}", json!({ "error": error.to_string() }))
            }
            (Err(error), false) => writeln!(io::stderr(), "ringkeep: {error}"),
        };
    }
}
