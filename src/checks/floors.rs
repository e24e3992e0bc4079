//! Holds the source to the floors that `docs/architecture.md` draws.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Lowest first.
const FLOORS: [&str; 15] = [
    "base", "config", "io", "host", "types", "codec", "store", "persist", "script", "engine",
    "services", "commands", "net", "cli", "checks",
];

/// What a part must not know although it stands lower.
const BLIND: [(&str, &[&str]); 11] = [
    ("types", &["config", "io", "host"]),
    ("codec", &["config", "io", "host"]),
    ("store", &["io", "host"]),
    ("script", &["io", "host", "store", "persist"]),
    ("engine", &["io", "persist"]),
    ("services::jobs", &["services::Services"]),
    ("services::recovery", &["services::Services"]),
    ("services::replication", &["services::Services"]),
    (
        "commands::data",
        &[
            "services",
            "io",
            "host",
            "script",
            "engine::state",
            "engine::context",
            "engine::session::Session",
        ],
    ),
    ("commands::session", &["services", "io", "persist"]),
    ("net", &["services", "commands", "persist"]),
];

/// A module or an item, from the crate's root.
type Name = Vec<String>;

#[derive(Default)]
struct Source {
    /// Each module with a path that it writes.
    uses: BTreeSet<(Name, Name)>,
    folders: BTreeSet<Name>,
}

impl Source {
    fn read(&mut self, dir: &Path, module: &Name) {
        self.folders.insert(module.clone());
        for path in dir.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let child = [&module[..], &[stem.to_owned()]].concat();
            if path.is_dir() {
                self.read(&path, &child);
            } else if !module.is_empty() && path.extension().is_some_and(|it| it == "rs") {
                let text = std::fs::read_to_string(&path).unwrap();
                self.scan(text.parse().unwrap(), if stem == "mod" { module } else { &child });
            }
        }
    }

    fn scan(&mut self, tokens: TokenStream, module: &Name) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let word = |at: Option<usize>| {
            at.and_then(|at| tokens.get(at))
                .filter(|token| !matches!(token, TokenTree::Group(_)))
                .map(ToString::to_string)
        };
        for (at, token) in tokens.iter().enumerate() {
            let before = |count| word(at.checked_sub(count)).unwrap_or_default();
            match token {
                TokenTree::Group(group)
                    if group.delimiter() == Delimiter::Brace && before(2) == "mod" =>
                {
                    self.scan(group.stream(), &[&module[..], &[before(1)]].concat())
                }
                TokenTree::Group(group) => self.scan(group.stream(), module),
                TokenTree::Ident(first)
                    if (first == "crate" || first == "super" || before(1) == "use")
                        && (before(1), before(2)) != (":".into(), ":".into())
                        && word(Some(at + 1)).is_some_and(|next| next == ":") =>
                {
                    let paths = paths(&tokens[at..], module.clone());
                    self.uses.extend(paths.into_iter().map(|path| (module.clone(), path)));
                }
                _ => {}
            }
        }
    }

    /// As written, and where it leads if a `mod.rs` only passes the name on from a child.
    fn meanings(&self, path: &Name) -> Vec<Name> {
        let passed_on = (1..path.len()).find_map(|length| {
            let (module, name) = (&path[..length], &path[length]);
            let is_it = |(user, used): &&(Name, Name)| {
                user == module
                    && used.len() > length + 1
                    && used.starts_with(module)
                    && used.last() == Some(name)
            };
            self.uses
                .range((module.to_vec(), Vec::new())..)
                .take_while(|it| it.0 == module)
                .find(is_it)
        });
        [path.clone()].into_iter().chain(passed_on.map(|(_, used)| used.clone())).collect()
    }

    fn faults(&self) -> BTreeSet<String> {
        let floor = |name: &Name| {
            FLOORS.iter().position(|floor| Some(*floor) == name.first().map(|it| &**it))
        };
        let is_in = |name: &Name, part: &str| {
            format!("{}::", name.join("::")).starts_with(&format!("{part}::"))
        };
        let (mut faults, mut arrows) = (BTreeSet::new(), BTreeMap::<Name, BTreeSet<Name>>::new());
        for (user, written) in &self.uses {
            for used in self.meanings(written) {
                let is_blind = |(part, to): &(&str, &[&str])| {
                    is_in(user, part) && to.iter().any(|to| is_in(&used, to))
                };
                if floor(user).is_none() || floor(&used) > floor(user) || BLIND.iter().any(is_blind)
                {
                    faults.insert(format!("{} must not use {}", user.join("::"), used.join("::")));
                }
                let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
                if shared > 0 && shared < user.len().min(used.len()) {
                    arrows
                        .entry(user[..=shared].to_vec())
                        .or_default()
                        .insert(used[..=shared].to_vec());
                }
            }
        }
        let circles = self.folders.iter().filter(|folder| self.is_in_circle(folder, &arrows));
        faults
            .into_iter()
            .chain(circles.map(|it| format!("{} is in a circle", it.join("::"))))
            .collect()
    }

    /// Directly inside a floor, a circle may not pass through a file either.
    fn is_in_circle(&self, folder: &Name, arrows: &BTreeMap<Name, BTreeSet<Name>>) -> bool {
        let (mut seen, mut open) = (BTreeSet::new(), vec![folder]);
        while let Some(from) = open.pop() {
            let next = arrows.get(from).into_iter().flatten();
            open.extend(
                next.filter(|to| (to.len() == 2 || self.folders.contains(*to)) && seen.insert(*to)),
            );
        }
        seen.contains(folder)
    }
}

/// The paths that a `use` tree, or a path in an expression, names from within `path`.
fn paths(tokens: &[TokenTree], mut path: Name) -> Vec<Name> {
    match tokens.first() {
        Some(TokenTree::Ident(name)) if name == "crate" => path.clear(),
        Some(TokenTree::Ident(name)) if name == "super" => drop(path.pop()),
        Some(TokenTree::Ident(name)) if name != "self" => path.push(name.to_string()),
        Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
            let inside: Vec<_> = group.stream().into_iter().collect();
            let branches =
                inside.split(|token| token.to_string() == ",").filter(|it| !it.is_empty());
            return branches.flat_map(|branch| paths(branch, path.clone())).collect();
        }
        _ => {}
    }
    match tokens.get(1..3).is_some_and(|next| next.iter().all(|token| token.to_string() == ":")) {
        true => paths(&tokens[3..], path),
        false => vec![path],
    }
}

fn source() -> Source {
    let mut source = Source::default();
    source.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new());
    source
}

#[test]
fn imports_point_down_and_no_folders_form_a_circle() {
    let faults = Vec::from_iter(source().faults());
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn each_kind_of_fault_is_found() {
    for (module, text, fault) in [
        (
            "store::journal",
            "use crate::{base::clock, engine::{self, Engine}};",
            "must not use engine::Engine",
        ),
        (
            "base::clock",
            "fn f() { super::super::net::probe_uring(); }",
            "must not use net::probe_uring",
        ),
        (
            "commands::data::keys",
            "use crate::engine::Context;",
            "must not use engine::context::Context",
        ),
        (
            "services::jobs::save",
            "use super::super::replication::Hello;",
            "services::jobs is in a circle",
        ),
        ("engine::table::args", "use crate::engine::Session;", "engine::table is in a circle"),
    ] {
        let mut source = source();
        source.scan(text.parse().unwrap(), &module.split("::").map(String::from).collect());
        assert!(source.faults().iter().any(|found| found.ends_with(fault)), "{text}");
    }
}

#[test]
fn the_architecture_page_draws_these_floors() {
    let page =
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/architecture.md"));
    let page = page.unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Floors")).unwrap();
    let section = section.split("\n\n").find(|paragraph| paragraph.starts_with("| floor")).unwrap();
    let drawn: Vec<_> =
        section.lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    assert!(drawn.iter().rev().eq(&FLOORS), "{drawn:?}");
}
