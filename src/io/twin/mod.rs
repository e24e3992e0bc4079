//! A disk in memory that misbehaves in every way the real one is allowed to, driven by a seed.

mod contents;
mod file;
mod names;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::queue::{Attempt, Driver};
use super::{Buffer, Disk, File, Identity, Lock, Open, Queue, Request, Stat};
use contents::Contents;
use file::TwinFile;
use names::{Names, Node};

/// What goes wrong from now on. The default is a sound disk.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub short_writes_percent: u8,
    /// `EIO` from any call that changes something.
    pub errors_percent: u8,
    /// Files can be neither created nor extended.
    pub full: bool,
    /// Queued requests complete only for a caller that blocks on them.
    pub slow: bool,
    /// Syncs of the files and directories that this picks report success and do nothing.
    pub dropped_syncs: Option<fn(&Path) -> bool>,
    /// The process dies after this many more changing calls: all later ones fail without effect.
    pub calls_until_crash: Option<u32>,
}

struct State {
    random: fastrand::Rng,
    faults: Faults,
    /// The file system has neither direct I/O nor reservations.
    is_basic: bool,
    names: Names,
    files: Vec<Contents>,
    locks: BTreeSet<PathBuf>,
    now: Duration,
    /// Numbers the changing calls, so that a sync covers only what preceded its submission.
    calls: u64,
    sync_horizon: Option<u64>,
}

impl State {
    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    /// Accounts for one changing call. An error means that the process is dead.
    fn step(&mut self) -> io::Result<()> {
        match &mut self.faults.calls_until_crash {
            Some(0) => return Err(io::Error::other("crashed")),
            Some(calls) => *calls -= 1,
            None => {}
        }
        self.calls += 1;
        let micros_max = if self.faults.slow { 400_000 } else { 500 };
        self.now += Duration::from_micros(self.random.u64(..micros_max));
        Ok(())
    }

    fn roll_error(&mut self) -> io::Result<()> {
        if self.chance(self.faults.errors_percent) {
            Err(io::Error::from_raw_os_error(libc::EIO))
        } else {
            Ok(())
        }
    }

    fn change(&mut self) -> io::Result<()> {
        self.step()?;
        self.roll_error()
    }

    fn need_space(&self) -> io::Result<()> {
        if self.faults.full { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    }

    fn drops_sync(&self, path: &Path) -> bool {
        self.faults.dropped_syncs.is_some_and(|picks| picks(path))
    }
}

/// Starts with one empty directory, [`Twin::ROOT`]. Clones are the same disk.
#[derive(Clone)]
pub struct Twin(Arc<Mutex<State>>);

impl Twin {
    pub const ROOT: &str = "/data";

    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: fastrand::Rng::with_seed(seed),
            faults: Faults::default(),
            is_basic: seed % 5 == 4,
            names: Names::new(Path::new(Self::ROOT)),
            files: Vec::new(),
            locks: BTreeSet::new(),
            now: Duration::ZERO,
            calls: 0,
            sync_horizon: None,
        })))
    }

    pub fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.state().faults);
    }

    pub fn has_crashed(&self) -> bool {
        self.state().faults.calls_until_crash == Some(0)
    }

    pub fn pass_time(&self, duration: Duration) {
        self.state().now += duration;
    }

    /// Keeps or loses, at random, each sector, size and directory entry that was not synced.
    pub fn cut_power(&self) {
        let State { random, names, files, .. } = &mut *self.state();
        log::trace!("the power is cut");
        names.cut_power(random);
        files.iter_mut().for_each(|file| file.cut_power(random));
    }

    /// As when memory runs short: every clean page leaves the cache.
    pub fn drop_caches(&self) {
        log::trace!("all caches are dropped");
        self.state().files.iter_mut().for_each(|file| file.evict(0..usize::MAX));
    }

    /// Whether the page cache has let go of something that failed to reach a file with this ending.
    pub fn has_forgotten(&self, ending: &str) -> bool {
        let state = self.state();
        state.names.files(ending).any(|index| state.files[index].has_forgotten())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

impl Disk for Twin {
    fn anchor(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    fn follow(&self, _dir: &Path) -> Option<PathBuf> {
        None
    }

    fn is_writable(&self, _dir: &Path) -> bool {
        true
    }

    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        let node = self.state().names.get(path);
        Ok(node.zip(self.size(path)?).map(|(node, size)| {
            let inode = if let Node::File(index) = node { index as u64 } else { u64::MAX };
            Stat { identity: Identity { device: 0, inode, created: None }, version: (size, None) }
        }))
    }

    fn share_access(&self, _path: &Path, _original: &Path) -> io::Result<()> {
        Ok(())
    }

    fn open(&self, path: &Path, mode: Open) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        if mode == Open::Create {
            state.change()?;
        } else if state.is_basic && matches!(mode, Open::Direct | Open::ReadDirect) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        let index = match state.names.get(path) {
            Some(Node::File(index)) => index,
            Some(Node::Directory) => return Err(io::ErrorKind::IsADirectory.into()),
            None if mode == Open::Create => {
                state.need_space()?;
                let index = state.files.len();
                state.names.create(path, Node::File(index))?;
                state.files.push(Contents::default());
                index
            }
            None => return Err(io::ErrorKind::NotFound.into()),
        };
        if mode == Open::Create {
            let call = state.calls;
            state.files[index].truncate(0, call);
        }
        let known_errors = state.files[index].reported_errors.into();
        Ok(Arc::new(TwinFile {
            twin: self.clone(),
            index,
            path: path.to_owned(),
            mode,
            known_errors,
        }))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        let state = self.state();
        Ok(state.names.get(path).map(|node| match node {
            Node::File(index) => state.files[index].visible().len() as u64,
            Node::Directory => 0,
        }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        self.state().names.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let mut state = self.state();
        if state.names.get(dir).is_some() {
            return Ok(());
        }
        state.change()?;
        state.need_space()?;
        state.names.create(dir, Node::Directory)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.change()?;
        state.names.rename(from, to)?;
        log::trace!("rename {from:?} to {to:?}");
        // POSIX lets a rename that reports EIO take effect all the same.
        state.roll_error()
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.change()?;
        state.names.remove(path);
        log::trace!("remove {path:?}");
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.change()?;
        if !state.drops_sync(dir) {
            state.names.sync(dir);
        }
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        let claimed = self.state().locks.insert(path.to_owned());
        Ok(claimed.then(|| Box::new(Claim(self.clone(), path.to_owned())) as Lock))
    }

    fn queue(&self, buffer_count: usize, buffer_bytes: usize) -> (Queue, Vec<Buffer>) {
        let driver = TwinDriver { twin: self.clone(), running: Vec::new() };
        (Queue::new(driver), (0..buffer_count).map(|_| Buffer::new(buffer_bytes)).collect())
    }

    fn now(&self) -> Duration {
        self.state().now
    }
}

struct Claim(Twin, PathBuf);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.state().locks.remove(&self.1);
    }
}

/// Runs requests late and in any order.
struct TwinDriver {
    twin: Twin,
    running: Vec<(Request, u64)>,
}

impl Driver for TwinDriver {
    fn start(&mut self, request: Request, _awaited: bool) {
        self.running.push((request, self.twin.state().calls));
    }

    fn reap(&mut self, wait: bool) -> Option<Attempt> {
        let mut state = self.twin.state();
        if !wait && (state.faults.slow || state.chance(50)) {
            return None;
        }
        let (mut request, submitted_at) =
            self.running.swap_remove(state.random.usize(..self.running.len()));
        state.sync_horizon = request.range.is_empty().then_some(submitted_at);
        drop(state);
        let sync = request.sync_trails.then(|| request.split_off_sync());
        let mut attempt = request.attempt();
        let mut state = self.twin.state();
        state.sync_horizon = None;
        match sync {
            Some(sync) if attempt.is_whole() => self.running.push((sync, state.calls)),
            Some(_) => attempt.request.sync = true,
            None => {}
        }
        Some(attempt)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;
    use crate::io::{DeviceView, FileReader, NewFile};

    fn read(twin: &Twin, path: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        FileReader::new(twin.open(Path::new(path), Open::Read).unwrap(), 0)
            .read_to_end(&mut bytes)
            .unwrap();
        bytes
    }

    fn replace(twin: &Twin, bytes: &[u8]) -> io::Result<u64> {
        let mut file = NewFile::create(&twin.disk(), Path::new("/data/temp"), Some(8192))?;
        file.write_all(bytes)?;
        file.commit(Path::new("/data/file"))
    }

    #[test]
    fn a_new_file_replaces_the_old_whole_or_not_at_all() {
        let new: Vec<u8> = (0..30_000u32).map(|index| (index % 251) as u8).collect();
        let mut commits = 0;
        for seed in 0..200 {
            let twin = Twin::new(seed);
            replace(&twin, b"old").unwrap();
            twin.set_faults(|faults| {
                faults.short_writes_percent = 30;
                faults.errors_percent = 2;
                faults.calls_until_crash = Some(seed as u32 % 40);
            });
            let committed = replace(&twin, &new).is_ok();
            twin.cut_power();
            let found = read(&twin, "/data/file");
            assert!(found == new || (!committed && found == b"old"), "seed {seed}");
            commits += u32::from(committed);
        }
        assert!((20..180).contains(&commits), "{commits}");
    }

    /// Whether "new", whose first sync fails, survives `repair`, a sync and a power cut.
    fn survives(seed: u64, repair: impl Fn(&Twin, &dyn File)) -> bool {
        let twin = Twin::new(seed);
        replace(&twin, b"").unwrap();
        let file = twin.open(Path::new("/data/file"), Open::Write).unwrap();
        file.write_all_at(b"new", 0).unwrap();
        twin.set_faults(|faults| faults.errors_percent = 100);
        file.sync().unwrap_err();
        twin.set_faults(|faults| faults.errors_percent = 0);
        assert_eq!(read(&twin, "/data/file"), b"new");
        repair(&twin, &*file);
        file.sync().unwrap();
        twin.cut_power();
        read(&twin, "/data/file") == b"new"
    }

    #[test]
    fn neither_a_retried_sync_nor_a_retried_write_proves_anything() {
        assert!(!(0..20).all(|seed| survives(seed, |_, _| {})));
        assert!(
            !(0..20).all(|seed| survives(seed, |_, file| file.write_all_at(b"new", 0).unwrap()))
        );
    }

    #[test]
    fn what_is_read_back_from_the_device_survives() {
        let repair = |twin: &Twin, file: &dyn File| {
            file.sync().unwrap();
            let mut view = DeviceView::open(twin, Path::new("/data/file"), Open::Write).unwrap();
            view.store(&[(0, b"new")]).unwrap();
        };
        assert!((0..50).all(|seed| survives(seed, repair)));
    }
}
