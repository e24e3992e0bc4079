//! The limits of the control groups that this process is in, under either version.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

const ROOT: &str = "/sys/fs/cgroup";

/// The folders of the process's groups for `controller`, and of all above them. In a container,
/// only the root may exist.
fn folders(controller: &str) -> Vec<PathBuf> {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let folders_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let applies = controllers.is_empty() || controllers.split(',').any(|it| it == controller);
        let mount = Path::new(ROOT).join(controllers);
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        applies.then(|| groups.map(|group| mount.join(group)).collect::<Vec<_>>())
    };
    groups.lines().filter_map(folders_of).flatten().collect()
}

/// The first number in each of these files. "No limit" is none, or a huge one.
fn limits(controller: &str, files: [&str; 2]) -> impl Iterator<Item = usize> {
    let first_number = |path| read_to_string(path).ok()?.split_whitespace().next()?.parse().ok();
    let paths = folders(controller).into_iter().flat_map(move |it| files.map(|file| it.join(file)));
    paths.filter_map(first_number)
}

/// The memory at which the kernel kills the process, as it was at start-up.
pub fn memory_limit_bytes() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        limits("memory", ["memory.max", "memory.limit_in_bytes"]).min().unwrap_or(usize::MAX)
    });
    *LIMIT
}

/// Whether the process's CPU time was rationed at start-up.
pub fn has_cpu_quota() -> bool {
    static HAS_QUOTA: LazyLock<bool> =
        LazyLock::new(|| limits("cpu", ["cpu.max", "cpu.cfs_quota_us"]).next().is_some());
    *HAS_QUOTA
}
