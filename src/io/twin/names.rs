//! Simulated directories. Each change is atomic, and unsynced ones survive independently of each other.

use std::collections::BTreeMap;
use std::io;
use std::mem;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::io::directory_of;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Node {
    Directory,
    File(usize),
}

type Tree = BTreeMap<PathBuf, Node>;

struct Change {
    /// The directory whose sync makes it durable.
    dir: PathBuf,
    removed: Option<PathBuf>,
    added: Option<(PathBuf, Node)>,
}

impl Change {
    fn apply(&self, tree: &mut Tree) {
        if let Some(path) = &self.removed {
            tree.remove(path);
        }
        tree.extend(self.added.clone());
    }
}

pub struct Names {
    root: PathBuf,
    visible: Tree,
    stored: Tree,
    unsynced: Vec<Change>,
}

impl Names {
    pub fn new(root: &Path) -> Self {
        let tree = Tree::from([(root.to_owned(), Node::Directory)]);
        Self { root: root.to_owned(), visible: tree.clone(), stored: tree, unsynced: Vec::new() }
    }

    pub fn get(&self, path: &Path) -> Option<Node> {
        self.visible.get(path).copied()
    }

    pub fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        self.get(dir).ok_or(io::ErrorKind::NotFound)?;
        Ok(self.visible.keys().filter(|path| directory_of(path) == dir).cloned().collect())
    }

    pub fn files(&self, ending: &str) -> impl Iterator<Item = usize> {
        self.visible.iter().filter_map(move |(path, node)| match node {
            Node::File(index) if path.to_string_lossy().ends_with(ending) => Some(*index),
            _ => None,
        })
    }

    pub fn create(&mut self, path: &Path, node: Node) -> io::Result<()> {
        self.add(None, path, node)
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let node = self.get(from).ok_or(io::ErrorKind::NotFound)?;
        self.add(Some(from.to_owned()), to, node)
    }

    pub fn remove(&mut self, path: &Path) {
        if self.visible.contains_key(path) {
            self.record(Change {
                dir: directory_of(path).to_owned(),
                removed: Some(path.to_owned()),
                added: None,
            });
        }
    }

    pub fn sync(&mut self, dir: &Path) {
        for change in self.unsynced.extract_if(.., |change| change.dir == dir) {
            change.apply(&mut self.stored);
        }
    }

    pub fn cut_power(&mut self, random: &mut Rng) {
        for change in mem::take(&mut self.unsynced) {
            if random.bool() {
                change.apply(&mut self.stored);
            }
        }
        let reachable =
            |path: &Path| path == self.root || self.stored.contains_key(directory_of(path));
        self.visible =
            self.stored.clone().into_iter().filter(|(path, _)| reachable(path)).collect();
        self.stored.clone_from(&self.visible);
    }

    fn add(&mut self, removed: Option<PathBuf>, path: &Path, node: Node) -> io::Result<()> {
        let dir = directory_of(path);
        self.get(dir).ok_or(io::ErrorKind::NotFound)?;
        self.record(Change { dir: dir.to_owned(), removed, added: Some((path.to_owned(), node)) });
        Ok(())
    }

    fn record(&mut self, change: Change) {
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }
}
