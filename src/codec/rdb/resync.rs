//! Finds where the records of an RDB go on after damage.
//!
//! Nothing marks a record, so a place is believed for what follows it: a chain of records that
//! reaches the file's own footer, or a long one that ends in more damage. A chain that ends in any
//! other footer is an RDB that a user stored.

use super::decode::{Context, read_value};
use super::format::{Layout, Version, opcode};
use super::frame::{Part, shape, skip};
use super::input::Input;
use super::reader::Lead;
use super::templates::Templates;

pub const MAGIC_BYTES: usize = 9;
const CHECKSUM_BYTES: usize = 8;
/// Chance does not make a chain of this many records.
const LONG_CHAIN: usize = 8;
/// Most letters read as the length of a longer key, so this rules out most false starts.
const FIRST_KEY_BYTES_MAX: usize = 1024;
/// What the search may spend for each byte that it passes, which keeps it linear.
const STEPS_PER_BYTE: u64 = 16;
const LEAP_TAIL_BYTES: usize = 4096;
/// One type byte for each way in which a common value is framed.
const FRAMINGS: [u8; 5] = [0, 1, 4, 5, 18];

/// Enough for an expiry time, an idle time, a frequency and the byte after them, with its number.
pub fn head_of(record: &[u8]) -> &[u8] {
    &record[..record.len().min(32)]
}

/// The name of what seems to be a key at `at`, whatever its type byte says.
pub fn key_at(bytes: &[u8], at: usize) -> Option<Vec<u8>> {
    let mut lead = Input::new(head_of(&bytes[at..]), 0, None);
    let is_key = |byte| byte < opcode::SLOT_INFO || byte == opcode::END;
    Lead::read(&mut lead).ok().filter(|lead| is_key(lead.byte))?;
    let rest = &bytes[at + lead.offset() as usize..];
    let mut input = Input::new(&rest[..rest.len().min(FIRST_KEY_BYTES_MAX + 2)], 0, None);
    input.string().ok().filter(|key| !key.is_empty()).map(Vec::from)
}

pub struct Search<'a> {
    bytes: &'a [u8],
    version: Version,
    commands_may_follow: bool,
    steps_left: u64,
    context: Context,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    OwnFooter,
    OtherFooter,
    Damage,
    /// The chain was not followed further.
    Open,
}

struct Chain {
    records: usize,
    end: usize,
    ending: Ending,
}

impl<'a> Search<'a> {
    pub fn new(
        bytes: &'a [u8],
        version: Version,
        commands_may_follow: bool,
        templates: Templates,
    ) -> Self {
        let (steps_left, context) =
            (8 * bytes.len() as u64 + 4096, Context { templates, overstated_len: None });
        Search { bytes, version, commands_may_follow, steps_left, context }
    }

    /// The end of the file's own footer, if that is at `at`.
    pub fn own_footer_end(&self, at: usize) -> Option<usize> {
        let end = at + 1 + if self.version.has_checksum() { CHECKSUM_BYTES } else { 0 };
        let rest = self.bytes.get(end..).filter(|_| self.bytes[at] == opcode::END)?;
        let has_commands = matches!(rest, [b'*', b'1'..=b'9', ..] | [b'#', b'R' | b'T', ..]);
        (rest.iter().all(|&byte| byte == 0) || self.commands_may_follow && has_commands)
            .then_some(end)
    }

    /// Zeros read as empty keys, of which a database has one at most.
    pub fn is_zeroed(&self, at: usize) -> bool {
        self.bytes[at..].starts_with(&[0; 6])
    }

    /// The end of the bad record at `at`, if its lengths still lead to the next one. That passes
    /// over its value without looking into it.
    pub fn step_over(&mut self, at: usize) -> Option<usize> {
        [None].into_iter().chain(FRAMINGS.map(Some)).find_map(|type_byte| {
            let end = self.record_end(at, type_byte)?;
            (self.goes_on(end) && !self.is_leap(at, end)).then_some(end)
        })
    }

    /// The first believable record after the bad one at `bad`.
    pub fn next_start(&mut self, bad: usize) -> Option<usize> {
        let (mut at, mut is_in_stored_rdb) = (bad + 1, false);
        while at < self.bytes.len() {
            self.steps_left += STEPS_PER_BYTE;
            if self.starts_stored_rdb(at) {
                let chain = self.follow(at + MAGIC_BYTES, usize::MAX);
                is_in_stored_rdb = chain.ending == Ending::Damage;
                at = chain.end + if is_in_stored_rdb { 0 } else { 1 + CHECKSUM_BYTES };
                continue;
            }
            // Any byte 255 would pass for a footer before commands.
            if self.own_footer_end(at) == Some(self.bytes.len()) {
                return Some(at);
            }
            if self.may_start_chain(at) {
                let mut chain = self.follow(at, usize::MAX);
                if chain.ending == Ending::OtherFooter && self.only_looks_like_footer(chain.end) {
                    chain.ending = Ending::Damage;
                }
                let is_long = chain.records >= LONG_CHAIN;
                let first_end = is_long.then(|| self.record_end(at, None)).flatten();
                match chain.ending {
                    _ if first_end.is_some_and(|end| self.is_leap(at, end)) => {}
                    Ending::OwnFooter if chain.records > 0 => return Some(at),
                    Ending::Damage if is_long && !is_in_stored_rdb => return Some(at),
                    Ending::OtherFooter if is_long => (at, is_in_stored_rdb) = (chain.end, false),
                    _ if is_long => at = chain.end - 1,
                    _ => {}
                }
            }
            at += 1;
        }
        None
    }

    /// Whether what passes for a record is noise whose lengths leap over real ones: its key is no
    /// text, and a long chain within it ends just where it does.
    fn is_leap(&mut self, at: usize, end: usize) -> bool {
        let has_text_key = key_at(self.bytes, at).is_some_and(|key| {
            str::from_utf8(&key).is_ok_and(|key| !key.contains(char::is_control))
        });
        let starts = (at + 1).max(end.saturating_sub(LEAP_TAIL_BYTES))..end;
        if has_text_key || self.spend(starts.len() as u64).is_none() {
            return false;
        }
        starts.into_iter().any(|start| {
            self.may_start_chain(start) && {
                let (mut next, mut records) = (start, 0);
                while next < end
                    && let Some(after) = self.record_end(next, None)
                {
                    (next, records) = (after, records + 1);
                }
                next == end && records >= LONG_CHAIN
            }
        })
    }

    fn starts_stored_rdb(&self, at: usize) -> bool {
        let rest = &self.bytes[at..];
        rest.get(MAGIC_BYTES) == Some(&opcode::AUX)
            && rest.first_chunk().is_some_and(|magic| Version::from_magic(magic).is_ok())
    }

    fn may_start_chain(&self, at: usize) -> bool {
        let key_bytes = match self.bytes[at..] {
            [opcode::FUNCTION | opcode::AUX | opcode::EXPIRY_MS | opcode::SELECT_DB, ..] => {
                return true;
            }
            [byte, ..] if Layout::of(byte, self.version).is_none() => return false,
            [_, 0xC0..=0xC3, ..] => return true,
            [_, short @ ..0x40, ..] => short.into(),
            [_, high @ 0x40..0x80, low, ..] => u16::from_be_bytes([high - 0x40, low]).into(),
            _ => 0,
        };
        (1..=FIRST_KEY_BYTES_MAX).contains(&key_bytes)
    }

    /// Whether the byte 255 at `at` is itself damage.
    fn only_looks_like_footer(&mut self, at: usize) -> bool {
        self.bytes[at..].starts_with(&[opcode::END; 4])
            || self.bytes.len() - at <= CHECKSUM_BYTES
            || !self.goes_on(at + 1 + CHECKSUM_BYTES) && self.step_over(at).is_some()
    }

    fn goes_on(&mut self, at: usize) -> bool {
        matches!(self.follow(at, LONG_CHAIN).ending, Ending::OwnFooter | Ending::Open)
    }

    fn follow(&mut self, mut end: usize, records_max: usize) -> Chain {
        for records in 0..records_max {
            let ending = match self.bytes.get(end) {
                Some(&opcode::END) if self.own_footer_end(end).is_some() => Ending::OwnFooter,
                Some(&opcode::END) => Ending::OtherFooter,
                Some(_) if let Some(next) = self.record_end(end, None) => {
                    end = next;
                    continue;
                }
                _ => Ending::Damage,
            };
            return Chain { records, end, ending };
        }
        Chain { records: records_max, end, ending: Ending::Open }
    }

    /// Measures a record, as if it had `type_byte` if that is given. A string is one step, however long.
    pub fn record_end(&mut self, at: usize, type_byte: Option<u8>) -> Option<usize> {
        if self.is_zeroed(at) {
            return None;
        }
        self.spend(1)?;
        let mut input = Input::new(&self.bytes[at..], at as u64, None);
        let byte = match type_byte {
            Some(byte) if self.bytes.get(at) != Some(&opcode::EXPIRY_MS) => {
                input.byte().map(|_| byte).ok()?
            }
            _ => {
                let mut head = Input::new(head_of(&self.bytes[at..]), 0, None);
                let lead = Lead::read(&mut head).ok()?;
                input.bytes(head.offset()).ok()?;
                type_byte.unwrap_or(lead.byte)
            }
        };
        let parts: &[Part] = match byte {
            opcode::SELECT_DB => &[Part::Length],
            opcode::RESIZE_DB => &[Part::Length; 2],
            opcode::SLOT_INFO => &[Part::Length; 3],
            opcode::FUNCTION => &[Part::String],
            opcode::AUX => &[Part::String; 2],
            opcode::HASH_TEMPLATE if self.version.has_templates() => {
                // An id, then names that are framed as a list's elements are.
                input.length().ok()?;
                return self.value_end(input, Layout::List);
            }
            _ => return self.entry_end(input, Layout::of(byte, self.version)?),
        };
        skip(&mut input, parts).ok().map(|()| input.offset() as usize)
    }

    fn entry_end(&mut self, mut input: Input<&[u8]>, layout: Layout) -> Option<usize> {
        skip(&mut input, &[Part::String]).ok()?;
        self.value_end(input, layout)
    }

    fn value_end(&mut self, mut input: Input<&[u8]>, layout: Layout) -> Option<usize> {
        // One false start may not use up what the true one needs.
        let allowance = self.steps_left / 2;
        let Some((once, repeated)) = shape(layout) else {
            let start = input.offset() as usize;
            let end = self.bytes.len().min(start + allowance as usize);
            let mut value = Input::new(&self.bytes[start..end], 0, None);
            let is_sound = read_value(&mut value, layout, &mut self.context).is_ok();
            self.spend(value.offset())?;
            return is_sound.then(|| start + value.offset() as usize);
        };
        skip(&mut input, once).ok()?;
        if !repeated.is_empty() {
            let bytes_left = self.bytes.len() as u64 - input.offset();
            let count = input.length().ok().filter(|&count| count <= allowance.min(bytes_left))?;
            for _ in 0..count {
                self.spend(1)?;
                skip(&mut input, repeated).ok()?;
            }
        }
        Some(input.offset() as usize)
    }

    fn spend(&mut self, steps: u64) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(steps)?;
        Some(())
    }
}
