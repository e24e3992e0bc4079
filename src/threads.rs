//! Starts the threads that are not workers.

use std::io;
use std::sync::OnceLock;
use std::thread::{Builder, JoinHandle};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

static PROCESS_CPUS: OnceLock<Option<CpuSet>> = OnceLock::new();

/// Ties the calling thread to one CPU.
pub fn pin(cpu: usize) -> io::Result<()> {
    PROCESS_CPUS.get_or_init(|| sched_getaffinity(None).ok());
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(None, &only)?)
}

/// Starts a named thread that may use all the process's CPUs, even if a pinned worker starts it.
pub fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    spawn_with_stack(name, 2 << 20, run)
}

pub fn spawn_with_stack<T: Send + 'static>(
    name: &str,
    stack_bytes: usize,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.into()).stack_size(stack_bytes).spawn(move || {
        if let Some(Some(cpus)) = PROCESS_CPUS.get() {
            // Staying on the worker's CPU is slower, not wrong.
            let _ = sched_setaffinity(None, cpus);
        }
        let result = run();
        crate::memory::settle();
        result
    })
}
