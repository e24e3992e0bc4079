//! All of `os` that a script gets.

use rustix::time::{ClockId, clock_gettime};

use crate::script::vm::{Frame, Native, Returned};

pub const FUNCTIONS: &[(&str, Native)] = &[("clock", clock)];

/// The thread's processor time, since the process's also grows while other workers run.
fn clock(lua: &mut Frame) -> Returned {
    let used = clock_gettime(ClockId::ThreadCPUTime);
    lua.push_number(used.tv_sec as f64 + (used.tv_nsec / 1000) as f64 / 1e6)?;
    Ok(1)
}
