//! The flags by which a script or function declares what it does, and the `#!` line.

use crate::base::words::split_args;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    pub fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(known, _)| known.as_bytes() == name).map(|&(_, flag)| flag)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(_, flag)| self.contains(flag)).map(|(name, _)| name)
    }
}

/// Why code was not accepted, without an error code.
pub type Rejection = String;

/// A user's word inside an error message.
pub fn shown(word: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(word)
}

/// Splits off the first line. The code keeps the line end, so that its line numbers stay right.
fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

/// A script's flags and code. Without a `#!` line it declares nothing, and may do anything.
pub fn parse_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), Rejection> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = split_first_line(source).ok_or("Invalid script shebang")?;
    let words = split_args(line).map_err(|_| "Invalid engine in script shebang")?;
    if words[0] != b"#!lua" {
        return Err(format!("Unexpected engine in script shebang: {}", shown(&words[0])));
    }
    let mut flags = ScriptFlags::empty();
    for word in &words[1..] {
        let Some(names) = word.strip_prefix(b"flags=") else {
            return Err(format!("Unknown lua shebang option: {}", shown(word)));
        };
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || format!("Unexpected flag in script shebang: {}", shown(name));
            flags |= ScriptFlags::named(name).ok_or_else(unknown)?;
        }
    }
    Ok((Some(flags), code))
}

/// A library's name and code.
pub fn parse_library(source: &[u8]) -> Result<(String, &[u8]), Rejection> {
    const INVALID: &str = "Invalid library metadata";
    if !source.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let (line, code) = split_first_line(source).ok_or(INVALID)?;
    let words = split_args(line).map_err(|_| INVALID)?;
    let mut name = None;
    for word in &words[1..] {
        let given = word
            .split_at_checked("name=".len())
            .filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, given) =
            given.ok_or_else(|| format!("Invalid metadata value given: {}", shown(word)))?;
        if name.replace(given).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = checked_name(name.ok_or("Library name was not given")?)?;
    match &words[0]["#!".len()..] {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok((name, code)),
        engine => Err(format!("Engine '{}' not found", shown(engine))),
    }
}

/// The name of a library or a function.
pub fn checked_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    Ok(shown(name).into_owned())
}
