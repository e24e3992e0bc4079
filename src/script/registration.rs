//! Running a library's code, during which it calls `redis.register_function`.

use std::time::{Duration, Instant};

use super::flags::{Rejection, shown};
use super::sandbox::show_globals;
use super::vm::{Frame, Functions, Host, Registered, TOP, Vm, error_text};

const LOAD_TIME_MAX: Duration = Duration::from_millis(500);

/// The limits that loading code is held to.
#[derive(Clone, Copy)]
pub enum Limits {
    /// Code from a client.
    Enforced { memory_bytes_max: usize },
    /// Code from a file or a primary, which was accepted once and must not be lost to a slow moment.
    Waived,
}

struct Loading {
    deadline: Option<Instant>,
    functions: Functions,
}

impl Host for Loading {
    fn stop_reason(&mut self) -> Option<&'static str> {
        self.deadline.filter(|&deadline| Instant::now() > deadline).map(|_| "FUNCTION LOAD timeout")
    }

    fn registered_functions(&mut self) -> Option<&mut Functions> {
        Some(&mut self.functions)
    }
}

pub fn run_library(vm: &mut Vm, code: &[u8], limits: Limits) -> Result<Functions, Rejection> {
    let (deadline, memory_bytes_max) = match limits {
        Limits::Enforced { memory_bytes_max } => {
            (Some(Instant::now() + LOAD_TIME_MAX), memory_bytes_max)
        }
        Limits::Waived => (None, Vm::MEMORY_BYTES_CEILING),
    };
    let mut loading = Loading { deadline, functions: Functions::new() };
    let show = |vm: &mut Vm, globals| {
        vm.manage(|lua| show_globals(lua, globals)).expect("no limit applies")
    };
    show(vm, Registered::LoadingGlobals);
    let outcome = vm.enter(&mut loading, memory_bytes_max, |lua| {
        compile(lua, code, "@user_function")
            .map_err(|error| format!("Error compiling function: {error}"))?;
        lua.call(0).map_err(|fault| {
            format!("Error registering functions: {}", shown(&error_text(lua, fault)))
        })
    });
    show(vm, Registered::Globals);
    match outcome {
        Ok(()) if loading.functions.is_empty() => Err("No functions registered".into()),
        Ok(()) => Ok(loading.functions),
        Err(rejection) => {
            release(vm, &loading.functions);
            Err(rejection)
        }
    }
}

/// Pushes `code` as a function, or gives the compiler's message.
pub fn compile(lua: &mut Frame, code: &[u8], name: &str) -> Result<(), Rejection> {
    lua.compile(code, name.as_bytes()).map_err(|fault| {
        lua.push_fault(fault);
        shown(lua.text(TOP).unwrap_or_default()).into_owned()
    })
}

pub fn release(vm: &mut Vm, functions: &Functions) {
    vm.manage(|lua| functions.values().for_each(|function| lua.release(function.callback)));
}
