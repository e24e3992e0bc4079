//! Starts the workers, each with its own socket driver.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::Listener;
use super::crew::Crew;
use super::driver::{self, Driver};
use super::pinning::Pinning;
use super::worker::Worker;
use crate::base::threads::{self, COMMAND_STACK_BYTES};
use crate::config::PinThreads;
use crate::engine::{Admin, Engine};
use crate::host::tls::LiveConfig;

/// Returns the name of their back end. The first one accepts for all.
pub fn spawn_workers(
    engine: &Arc<Engine>,
    admin: &Admin,
    tls: &Arc<LiveConfig>,
    mut listeners: Vec<Listener>,
    use_uring: bool,
) -> io::Result<&'static str> {
    let (crew, cpus) = (Arc::new(Crew::new(engine, admin, tls)), crate::host::allowed_cpus());
    let choice = engine.settings.get().pin_threads;
    let pins = match choice {
        // Otherwise every server on the machine would choose the same first few.
        PinThreads::Auto => engine.workers.len() == cpus.len() && !crate::host::has_cpu_quota(),
        _ => choice == PinThreads::Yes,
    };
    let mut all_use_uring = use_uring;
    for index in 0..engine.workers.len() {
        let cpu = cpus.get(index % cpus.len().max(1)).copied().filter(|_| pins);
        let (crew, listeners) = (Arc::clone(&crew), std::mem::take(&mut listeners));
        let (started, has_started) = crossbeam_channel::bounded(1);
        let work = move || {
            if let Some(Err(error)) = cpu.map(threads::pin) {
                log::warn!("Worker {index} is not pinned to a CPU: {error}");
            }
            match open_driver(index, &crew, &listeners, use_uring) {
                Ok((driver, uses_uring)) => {
                    let _ = started.send(Ok(uses_uring));
                    let pinning = cpu.filter(|_| choice == PinThreads::Auto).and_then(Pinning::new);
                    Worker::new(index, crew, driver, listeners).run(pinning)
                }
                Err(error) => _ = started.send(Err(error)),
            }
        };
        let thread = std::thread::Builder::new().name(format!("worker-{index}"));
        thread.stack_size(COMMAND_STACK_BYTES).spawn(work)?;
        all_use_uring &= has_started.recv().map_err(io::Error::other)??;
    }
    Ok(if all_use_uring { "io_uring" } else { "epoll" })
}

/// Also returns whether it is a ring.
fn open_driver(
    index: usize,
    crew: &Crew,
    listeners: &[Listener],
    use_uring: bool,
) -> io::Result<(Box<dyn Driver>, bool)> {
    let doorbell = crew.engine.workers[index].as_fd();
    let sockets: Vec<_> = listeners.iter().map(|listener| &listener.socket).collect();
    let open = |use_uring| driver::open(use_uring, doorbell, &sockets).map(|it| (it, use_uring));
    open(use_uring).or_else(|error| {
        log::warn!("Worker {index} falls back to epoll, as it cannot have a ring (is the memlock limit low?): {error}");
        open(false)
    })
}
