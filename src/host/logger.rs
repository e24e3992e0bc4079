//! The server log, in Redis's line format. One thread does the writing, so no caller waits for it.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use jiff::{Timestamp, tz::TimeZone};
use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::config::{Config, LogLevel};

/// Lines past this are counted and dropped.
const QUEUED_LINES_MAX: usize = 4096;
const LINE_BYTES_MAX: usize = 4096;
/// A hung log disk must not keep the process from exiting.
const FLUSH_WAIT_MAX: Duration = Duration::from_secs(5);

static IS_REPLICA: AtomicBool = AtomicBool::new(false);
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

struct Line {
    time: Timestamp,
    is_replica: bool,
    level: Level,
    text: String,
}

enum Message {
    Line(Line),
    /// Dropped once all that came before it is written.
    Flush(Sender<()>),
}

pub enum Output {
    Stdout,
    File { path: PathBuf, file: File },
}

impl Output {
    pub fn open(config: &Config) -> io::Result<Output> {
        let Some(name) = &config.logfile else { return Ok(Output::Stdout) };
        let path = config.dir.join(name);
        match open_for_append(&path) {
            Ok(file) => Ok(Output::File { path, file }),
            Err(error) => Err(io::Error::other(format!("cannot open {}: {error}", path.display()))),
        }
    }

    fn write(&mut self, text: &str) -> io::Result<()> {
        let Output::File { path, file } = self else {
            return io::stdout().write_all(text.as_bytes());
        };
        // Reopening follows a rotation. The old file serves on when descriptors have run out.
        if let Ok(reopened) = open_for_append(path) {
            *file = reopened;
        }
        file.write_all(text.as_bytes())
    }
}

fn open_for_append(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

pub fn start(output: Output, config: &Config) -> io::Result<()> {
    let (queue, messages) = bounded(QUEUED_LINES_MAX);
    let to_file = matches!(output, Output::File { .. });
    let writer = move || write_messages(output, &messages);
    std::thread::Builder::new().name("logger".into()).spawn(writer)?;
    log::set_boxed_logger(Box::new(Logger { queue })).map_err(io::Error::other)?;
    follow_config(config);

    // A panic aborts the process: the lines that led up to it must get out first.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if to_file {
            log::error!("Ringkeep {panic}");
        }
        log::logger().flush();
        print_panic(panic);
    }));
    Ok(())
}

/// Takes up `loglevel`, and the role letter that `replicaof` implies.
pub fn follow_config(config: &Config) {
    IS_REPLICA.store(config.replicaof.is_some(), Relaxed);
    log::set_max_level(match config.loglevel {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

struct Logger {
    queue: Sender<Message>,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        let line = Line::new(record.level(), record.args().to_string());
        if self.queue.try_send(Message::Line(line)).is_err() {
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
    }

    fn flush(&self) {
        let (done, wait) = bounded(0);
        if self.queue.send_timeout(Message::Flush(done), FLUSH_WAIT_MAX).is_ok() {
            let _ = wait.recv_timeout(FLUSH_WAIT_MAX);
        }
    }
}

fn write_messages(mut output: Output, messages: &Receiver<Message>) {
    let zone = TimeZone::system();
    for first in messages {
        let mut text = String::new();
        let mut flushes = Vec::new();
        for message in std::iter::once(first).chain(messages.try_iter().take(256)) {
            match message {
                Message::Line(line) => line.format(&zone, &mut text),
                Message::Flush(done) => flushes.push(done),
            }
        }
        let dropped = DROPPED_LINES.swap(0, Relaxed);
        if dropped > 0 {
            let warning = format!("{dropped} log lines were dropped: the log cannot keep up");
            Line::new(Level::Warn, warning).format(&zone, &mut text);
        }
        // There is nowhere to report that the log cannot be written.
        let _ = output.write(&text);
    }
}

impl Line {
    fn new(level: Level, mut text: String) -> Line {
        if text.len() > LINE_BYTES_MAX {
            text = format!("{}...", &text[..text.floor_char_boundary(LINE_BYTES_MAX)]);
        }
        Line { time: Timestamp::now(), is_replica: IS_REPLICA.load(Relaxed), level, text }
    }

    fn format(&self, zone: &TimeZone, out: &mut String) {
        let role = if self.is_replica { 'S' } else { 'M' };
        let time = zone.to_datetime(self.time).strftime("%d %b %Y %H:%M:%S%.3f");
        let mark = match self.level {
            Level::Error | Level::Warn => '#',
            Level::Info => '*',
            Level::Debug => '-',
            Level::Trace => '.',
        };
        out.push_str(&format!("{}:{role} {time} {mark} ", std::process::id()));
        // A client's text must not forge a line or drive the reader's terminal.
        for character in self.text.chars() {
            if character.is_control() {
                out.extend(character.escape_default());
            } else {
                out.push(character);
            }
        }
        out.push('\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_one_bounded_line() {
        let mut out = String::new();
        let line = Line::new(Level::Warn, "a\r\n1:M é\x1b[2J".into());
        Line { time: Timestamp::UNIX_EPOCH, ..line }.format(&TimeZone::UTC, &mut out);
        let pid = std::process::id();
        assert_eq!(out, format!("{pid}:M 01 Jan 1970 00:00:00.000 # a\\r\\n1:M é\\u{{1b}}[2J\n"));
        assert!(Line::new(Level::Info, "€".repeat(9000)).text.len() <= LINE_BYTES_MAX + 3);
    }

    #[test]
    fn a_stuck_writer_costs_lines_not_time() {
        let (queue, messages) = bounded(1);
        let logger = Logger { queue };
        for _ in 0..3 {
            logger.log(&Record::builder().args(format_args!("line")).build());
        }
        assert_eq!((messages.len(), DROPPED_LINES.load(Relaxed)), (1, 2));
    }
}
