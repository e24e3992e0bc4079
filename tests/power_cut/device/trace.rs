//! What happened in a run, to be printed if it fails.

use std::fmt::{Arguments, Write};
use std::time::Instant;

pub struct Trace {
    started_at: Instant,
    pub text: String,
}

impl Trace {
    pub fn new() -> Trace {
        Trace { started_at: Instant::now(), text: String::new() }
    }

    pub fn note(&mut self, line: Arguments) {
        writeln!(self.text, "{:6} ms  {line}", self.started_at.elapsed().as_millis()).unwrap();
    }

    /// Adds a server's log.
    pub fn quote(&mut self, log: &str) {
        self.text.extend(log.lines().map(|line| format!("{:13}| {line}\n", "")));
    }
}
