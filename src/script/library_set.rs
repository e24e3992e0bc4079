//! The function libraries that are loaded, and the interpreter that holds their functions.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::HashMap;
use smallvec::SmallVec;

use super::dialect::Dialect;
use super::flags::{Rejection, parse_library};
use super::registration::{Limits, release, run_library};
use super::sandbox::new_interpreter;
use super::vm::{Function, Functions, Vm};

pub struct Library {
    pub name: String,
    pub source: Arc<[u8]>,
    pub functions: Functions,
}

/// What to do about the libraries that are already there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// Keep them, and fail if a name is taken.
    Append,
    /// Drop those with the name of a new one.
    Replace,
    /// Drop them all.
    Flush,
}

pub struct LibrarySet {
    vm: Vm,
    libraries: BTreeMap<String, Arc<Library>>,
    /// The library of each function, by the function's name in lower case.
    owners: HashMap<Vec<u8>, Arc<Library>>,
}

impl Default for LibrarySet {
    fn default() -> Self {
        LibrarySet {
            vm: new_interpreter(Dialect::Function),
            libraries: BTreeMap::new(),
            owners: HashMap::default(),
        }
    }
}

impl LibrarySet {
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values().map(|library| &**library)
    }

    pub fn function_count(&self) -> usize {
        self.owners.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.vm.memory_bytes()
    }

    pub fn find(&mut self, name: &[u8]) -> Option<(&mut Vm, &Function)> {
        let key: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        Some((&mut self.vm, &self.owners.get(&key[..])?.functions[&key[..]]))
    }

    /// Loads one library and gives its name.
    pub fn load(
        &mut self,
        source: &[u8],
        policy: Policy,
        limits: Limits,
    ) -> Result<String, Rejection> {
        let (name, _) = parse_library(source)?;
        if policy == Policy::Append && self.libraries.contains_key(&name) {
            return Err(format!("Library '{name}' already exists"));
        }
        self.load_all(&[source], policy, limits).map(|()| name)
    }

    /// Loads all of `sources`, or changes nothing.
    pub fn load_all(
        &mut self,
        sources: &[impl AsRef<[u8]>],
        policy: Policy,
        limits: Limits,
    ) -> Result<(), Rejection> {
        if policy == Policy::Flush {
            let mut fresh = LibrarySet::default();
            fresh.load_all(sources, Policy::Append, limits)?;
            *self = fresh;
            return Ok(());
        }
        let mut incoming = Vec::new();
        let built = sources.iter().try_for_each(|source| {
            let (name, code) = parse_library(source.as_ref())?;
            let functions = run_library(&mut self.vm, code, limits)?;
            incoming.push(Library { name, source: source.as_ref().into(), functions });
            Ok(())
        });
        if let Err(rejection) = built.and_then(|()| self.check_names(&incoming, policy)) {
            incoming.iter().for_each(|library| release(&mut self.vm, &library.functions));
            return Err(rejection);
        }
        for library in &incoming {
            self.delete(&library.name);
        }
        for library in incoming.into_iter().map(Arc::new) {
            self.owners.extend(library.functions.keys().map(|key| (key.clone(), library.clone())));
            self.libraries.insert(library.name.clone(), library);
        }
        Ok(())
    }

    fn check_names(&self, incoming: &[Library], policy: Policy) -> Result<(), Rejection> {
        let mut library_names = ahash::HashSet::default();
        for Library { name, .. } in incoming {
            if !library_names.insert(name)
                || (policy == Policy::Append && self.libraries.contains_key(name))
            {
                return Err(format!("Library {name} already exists"));
            }
        }
        let mut function_keys = ahash::HashSet::default();
        for (key, function) in incoming.iter().flat_map(|library| &library.functions) {
            let stays = |owner: &Arc<Library>| !library_names.contains(&owner.name);
            if !function_keys.insert(key) || self.owners.get(key).is_some_and(stays) {
                return Err(format!("Function {} already exists", function.name));
            }
        }
        Ok(())
    }

    pub fn delete(&mut self, name: &str) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for key in library.functions.keys() {
            self.owners.remove(key);
        }
        release(&mut self.vm, &library.functions);
        true
    }
}

/// Whether a library loads only because of Valkey's `server` table, going by a trial without it.
pub fn needs_server_table(source: &[u8]) -> bool {
    let Ok((_, code)) = parse_library(source) else { return false };
    let (mut vm, limits) =
        (new_interpreter(Dialect::Function), Limits::Enforced { memory_bytes_max: 1 << 30 });
    run_library(&mut vm, code, limits).is_ok()
        && run_library(&mut vm, &[b"local server;", code].concat(), limits).is_err()
}
