//! What operators can see of the server: counters, the slow log, latency events and MONITOR.

mod latency;
mod monitors;
mod slowlog;
mod stats;

use std::time::Instant;

use parking_lot::Mutex;

pub use latency::Latencies;
pub use monitors::Monitors;
pub use slowlog::SlowLog;
pub use stats::{CommandTotals, Counter, LaneStats, Stats};

use crate::engine::{Args, Context, Flags, Nesting, Registered, args::is};

/// Appends a `name:value` line of INFO for each pair.
macro_rules! fields {
    ($out:expr, $($name:ident: $value:expr),+ $(,)?) => {{
        $(let _ = write!($out, "{}:{}\r\n", stringify!($name), $value);)+
    }};
}
pub(crate) use fields;

pub struct Monitoring {
    pub slowlog: Mutex<SlowLog>,
    pub latencies: Latencies,
    pub monitors: Monitors,
    pub started: Instant,
    /// Tells this process from the last one at the same address.
    pub run_id: String,
}

impl Default for Monitoring {
    fn default() -> Self {
        Monitoring {
            slowlog: Mutex::default(),
            latencies: Latencies::default(),
            monitors: Monitors::default(),
            started: Instant::now(),
            run_id: crate::services::replication::new_id(),
        }
    }
}

impl Monitoring {
    /// Called after every command, so it does next to nothing for a quick one.
    #[inline]
    pub fn observe(
        &self,
        cx: &Context,
        command: &'static Registered,
        args: Args,
        duration_us: u64,
    ) {
        if duration_us >= 1000 || duration_us >= cx.config.slowlog_log_slower_than as u64 {
            self.observe_slow(cx, command, args, duration_us);
        }
    }

    #[cold]
    fn observe_slow(
        &self,
        cx: &Context,
        command: &'static Registered,
        args: Args,
        duration_us: u64,
    ) {
        if cx.nesting == Nesting::Script {
            return;
        }
        let event = if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        self.latencies.record(cx.config, event, duration_us / 1000);
        // The command may itself have changed these.
        let config = cx.server.settings.get();
        if duration_us >= config.slowlog_log_slower_than as u64
            && !command.flags.contains(Flags::SKIP_SLOWLOG)
        {
            self.slowlog.lock().add(
                &cx.session.client,
                &redacted(command, args),
                duration_us,
                config.slowlog_max_len,
            );
        }
    }
}

/// The arguments without the passwords among them.
fn redacted<'a>(command: &Registered, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |at: usize, word: &str, distance: usize| {
        (1..=distance.min(at)).any(|back| is(args[at - back], word))
    };
    let secret_settings = ["requirepass", "masterauth", "primaryauth", "masteruser", "primaryuser"];
    let is_secret = |at: usize| match command.name {
        "auth" => at >= 1,
        "acl|setuser" => at >= 2,
        "hello" => follows(at, "auth", 2),
        "migrate" => at > 6 && (follows(at, "auth", 1) || follows(at, "auth2", 2)),
        "config|set" => {
            at % 2 == 1
                && (secret_settings.iter().any(|name| follows(at, name, 1))
                    || args[at - 1].to_ascii_lowercase().ends_with(b"-pass"))
        }
        _ => false,
    };
    args.iter()
        .enumerate()
        .map(|(at, &arg)| if is_secret(at) { b"(redacted)" } else { arg })
        .collect()
}
