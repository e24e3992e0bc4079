//! A generated command.

use std::fmt;

#[derive(Clone, PartialEq)]
pub struct Command(pub Vec<Vec<u8>>);

impl Command {
    /// From words separated by spaces, where each `?` stands for the next of `arguments`.
    pub fn new(template: &str, arguments: &[&[u8]]) -> Command {
        let mut arguments = arguments.iter().copied();
        let fill = |word| if word == "?" { arguments.next().unwrap() } else { str::as_bytes(word) };
        Command(template.split(' ').map(fill).map(Vec::from).collect())
    }

    pub fn name(&self) -> &str {
        str::from_utf8(&self.0[0]).unwrap()
    }

    /// Empty past the end.
    pub fn word(&self, index: usize) -> &[u8] {
        self.0.get(index).map_or(&[], Vec::as_slice)
    }

    pub fn has(&self, option: &str) -> bool {
        self.0[1..].iter().any(|word| word.eq_ignore_ascii_case(option.as_bytes()))
    }

    pub fn may_block(&self) -> bool {
        ["BL", "BR", "BZ", "XREAD"].iter().any(|prefix| self.name().starts_with(prefix))
    }

    /// Whether Redis 8.2 refuses it, while Ringkeep follows Valkey or Redis 7.0 and does not.
    pub fn is_laxer_here(&self) -> bool {
        match self.name() {
            "HSETEX" => self.has("NX"),
            "BITCOUNT" => self.0.len() == 3,
            "SCAN" => matches!(self.word(1), [] | [b'-', ..]),
            "SSCAN" | "HSCAN" | "ZSCAN" => matches!(self.word(2), [] | [b'-', ..]),
            "ZCOUNT" => self.has("0x10"),
            name => (name.ends_with("BYSCORE") || self.has("BYSCORE")) && self.has("0x10"),
        }
    }

    /// Replaces durations so short that the outcome would depend on when each server looks.
    pub fn lengthen_durations(&mut self, mut long_duration: impl FnMut() -> Vec<u8>) {
        let (position, options): (_, &[&str]) = match self.name() {
            "EXPIRE" | "PEXPIRE" | "SETEX" | "PSETEX" | "HEXPIRE" | "HPEXPIRE" => (2, &[]),
            "RESTORE" | "RESTORE-ASKING" if !self.has("ABSTTL") => (2, &[]),
            "SET" | "MSETEX" | "GETEX" | "HGETEX" | "HSETEX" => (0, &["EX", "PX"]),
            "XCLAIM" | "XAUTOCLAIM" => (4, &["IDLE"]),
            "XPENDING" => (0, &["IDLE"]),
            _ => return,
        };
        for index in 1..self.0.len() {
            let follows = |option: &&str| self.0[index - 1].eq_ignore_ascii_case(option.as_bytes());
            let number = String::from_utf8_lossy(&self.0[index]).parse::<i64>();
            if (index == position || options.iter().any(follows))
                && number.is_ok_and(|number| (1..10_000_000).contains(&number))
            {
                self.0[index] = long_duration();
            }
        }
    }
}

/// As redis-cli would take it, with what is very long abridged.
impl fmt::Display for Command {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for word in self.0.iter().take(24) {
            match word.len() {
                64.. => write!(out, "<{} bytes> ", word.len())?,
                1.. if word.iter().all(u8::is_ascii_graphic) => {
                    write!(out, "{} ", word.escape_ascii())?
                }
                _ => write!(out, "\"{}\" ", word.escape_ascii())?,
            }
        }
        if self.0.len() > 24 { write!(out, "<{} words>", self.0.len()) } else { Ok(()) }
    }
}
