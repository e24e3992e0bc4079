//! What the data should be after each write, and which of those states a crash may go back to.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::codec::annotation::{Annotation, FileKey};

pub const DATABASES: usize = 3;
const KEYS: u8 = 6;

/// Strings by database and key.
pub type State = BTreeMap<(usize, Vec<u8>), Vec<u8>>;
pub type Command = Vec<Vec<u8>>;

pub fn command(words: &[&[u8]]) -> Command {
    words.iter().map(|word| word.to_vec()).collect()
}

pub fn select(db: usize) -> Command {
    command(&[b"SELECT", db.to_string().as_bytes()])
}

pub fn random_key(random: &mut Rng) -> Vec<u8> {
    vec![b'k', b'0' + random.u8(..KEYS)]
}

/// From a few bytes to several segments; some are zeros, which is what a lost write looks like too.
fn random_value(random: &mut Rng) -> Vec<u8> {
    let length = match random.u8(..20) {
        0 => random.usize(3000..10_000),
        1..5 => random.usize(100..1200),
        _ => random.usize(4..30),
    };
    let mut value = vec![if random.u8(..4) == 0 { 0 } else { random.u8(b'a'..=b'z') }; length];
    random.fill(&mut value[..4]);
    // Or another server's log, which says that far more was synced.
    if length > 200 && random.u8(..4) == 0 {
        let line = Annotation::seal(1 << 30).encode(FileKey::random(), 0);
        value[length - line.len()..].copy_from_slice(&line);
    }
    value
}

fn random_write(random: &mut Rng, db: usize, state: &mut State) -> Command {
    let (key, value) = (random_key(random), random_value(random));
    let slot = (db, key.clone());
    match random.u8(..40) {
        0 => {
            state.clear();
            command(&[b"FLUSHALL"])
        }
        1 => {
            state.retain(|(key_db, _), _| *key_db != db);
            command(&[b"FLUSHDB"])
        }
        2..8 if state.remove(&slot).is_some() => command(&[b"DEL", &key]),
        8..14 => {
            let other = random_key(random);
            state.extend([(slot, value.clone()), ((db, other.clone()), value.clone())]);
            command(&[b"MSET", &key, &value, &other, &value])
        }
        // Replaying this one twice, or not at all, shows for as long as the key lives.
        14..28 => {
            state.entry(slot).or_default().extend(&value);
            command(&[b"APPEND", &key, &value])
        }
        _ => {
            state.insert(slot, value.clone());
            command(&[b"SET", &key, &value])
        }
    }
}

/// One command or one transaction, which is applied to `state`.
pub fn random_unit(random: &mut Rng, state: &mut State) -> Vec<Command> {
    let mut write = |random: &mut Rng| {
        let db = random.usize(..DATABASES);
        [select(db), random_write(random, db, state)]
    };
    if random.u8(..4) > 0 {
        return write(random).into();
    }
    let body: Vec<_> = (0..random.usize(2..4)).flat_map(|_| write(random)).collect();
    [vec![command(&[b"MULTI"])], body, vec![command(&[b"EXEC"])]].concat()
}

/// What a reply tells its client about the writes that it reflects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    Nothing,
    SurvivesKill,
    LosesOneSecond,
    SurvivesPowerCut,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Kill,
    PowerCut,
}

/// The states since the last recovery. A version is an index into them.
pub struct Model {
    states: Vec<State>,
    /// When each acknowledged version was acknowledged.
    acknowledged: Vec<(Duration, usize)>,
    survives_kill: usize,
    survives_power_cut: usize,
}

impl Model {
    /// `state` has been served, so it must be durable.
    pub fn new(state: State) -> Self {
        Self {
            states: vec![state],
            acknowledged: Vec::new(),
            survives_kill: 0,
            survives_power_cut: 0,
        }
    }

    pub fn version(&self) -> usize {
        self.states.len() - 1
    }

    pub fn latest(&self) -> &State {
        &self.states[self.version()]
    }

    pub fn push(&mut self, state: State) {
        self.states.push(state);
    }

    /// The version whose write a read of this key now reveals.
    pub fn version_of(&self, slot: &(usize, Vec<u8>)) -> usize {
        let value = self.latest().get(slot);
        self.states
            .iter()
            .rposition(|state| state.get(slot) != value)
            .map_or(0, |before| before + 1)
    }

    pub fn acknowledge(&mut self, version: usize, promise: Promise, now: Duration) {
        log::trace!("version {version} is acknowledged: {promise:?}");
        self.acknowledged.push((now, version));
        if promise >= Promise::SurvivesKill {
            self.survives_kill = self.survives_kill.max(version);
        }
        if promise >= Promise::LosesOneSecond {
            let older =
                self.acknowledged.iter().filter(|(time, _)| now - *time > Duration::from_secs(1));
            self.make_durable(older.map(|&(_, version)| version).max().unwrap_or(0));
        }
        if promise == Promise::SurvivesPowerCut {
            self.make_durable(version);
        }
    }

    pub fn make_durable(&mut self, version: usize) {
        self.survives_power_cut = self.survives_power_cut.max(version);
        self.survives_kill = self.survives_kill.max(version);
    }

    pub fn check(&self, recovered: &State, crash: Crash) -> Result<(), String> {
        let promised =
            if crash == Crash::Kill { self.survives_kill } else { self.survives_power_cut };
        match self.states.iter().rposition(|state| state == recovered) {
            None => Err(format!("{crash:?}: recovered a state that never existed")),
            Some(version) if version < promised => {
                Err(format!("{crash:?}: recovered version {version}, but {promised} was promised"))
            }
            Some(_) => Ok(()),
        }
    }
}
