//! How much of the machine this process may use.

use rustix::thread::{CpuSet, sched_getaffinity};

use crate::config::THREADS_MAX;

/// The CPUs in the calling thread's affinity mask; empty if the kernel will not say.
pub fn allowed_cpus() -> Vec<usize> {
    let mask = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)).collect()
}

/// The standard library takes the lesser of the affinity mask and the cgroup (v1 or v2) quota.
pub fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, |count| count.get().min(THREADS_MAX))
}
