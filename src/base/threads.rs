//! Starting, pinning and waiting for threads.

use std::io;
use std::sync::OnceLock;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// For a thread that runs commands: scripts nest deeply in C and in JSON.
pub const COMMAND_STACK_BYTES: usize = 16 << 20;

static PROCESS_CPUS: OnceLock<Option<CpuSet>> = OnceLock::new();

/// Ties the calling thread to one CPU.
pub fn pin(cpu: usize) -> io::Result<()> {
    PROCESS_CPUS.get_or_init(|| sched_getaffinity(None).ok());
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(None, &only)?)
}

/// Lets the calling thread use all the process's CPUs.
pub fn unpin() {
    if let Some(Some(cpus)) = PROCESS_CPUS.get() {
        // Staying on one CPU is slower, not wrong.
        let _ = sched_setaffinity(None, cpus);
    }
}

/// How long the calling thread has been ready to run but not running, if the kernel says.
pub fn time_waited_for_cpu() -> Option<Duration> {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
    figures.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
}

/// Starts a named thread that may use all the process's CPUs, even if a pinned worker starts it.
pub fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    spawn_with_stack(name, 2 << 20, run)
}

/// Calls `run` on a new thread, or here with the reason why none can be had.
pub fn spawn_or_explain<F: FnOnce(io::Result<()>) + Send + 'static>(name: &str, run: F) {
    let (sender, receiver) = crossbeam_channel::bounded::<F>(1);
    match spawn(name, move || receiver.recv().into_iter().for_each(|run| run(Ok(())))) {
        Ok(_) => _ = sender.send(run),
        Err(error) => {
            log::warn!("Can't start the {name} thread: {error}");
            run(Err(error));
        }
    }
}

pub fn spawn_with_stack<T: Send + 'static>(
    name: &str,
    stack_bytes: usize,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).stack_size(stack_bytes).spawn(move || {
        unpin();
        let result = run();
        crate::base::memory::settle();
        result
    })
}

/// Repeats `attempt` until it succeeds, for a lock that is usually held for microseconds. It
/// yields, since the holder may share this core, and sleeps behind a script or the like.
pub fn spin_until<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut attempts = 0u32;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        attempts = attempts.saturating_add(1);
        match attempts {
            0..200 => std::hint::spin_loop(),
            200..400 => std::thread::yield_now(),
            _ => std::thread::sleep(Duration::from_micros(50)),
        }
    }
}
