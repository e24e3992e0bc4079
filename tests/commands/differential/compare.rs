//! Decides whether two replies agree, allowing only for what Redis leaves unspecified.

use std::mem::discriminant;

use super::command::Command;
use crate::support::{PATIENCE, Reply};

/// The two servers read their clocks at different moments.
const CLOCK_SLACK_MS: u64 = PATIENCE.as_millis() as u64;
/// The grammar's absolute times lie after this, and its relative ones end before it.
const FIXED_TIMES_FROM_MS: i64 = 4_000_000_000_000;

pub fn agree(command: &Command, ours: &Reply, theirs: &Reply) -> bool {
    if ours == theirs {
        return true;
    }
    if ours.is_error() || discriminant(ours) != discriminant(theirs) {
        return false;
    }
    match command.name() {
        "OBJECT" | "MEMORY" => true,
        _ if command.word(1).eq_ignore_ascii_case(b"HELP") => true,
        "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" => {
            sorted(ours, 1) == sorted(theirs, 1)
        }
        "HGETALL" => sorted(ours, 2) == sorted(theirs, 2),
        "TTL" | "HTTL" => times_agree(ours, theirs, 1000, i64::MAX),
        "PTTL" | "HPTTL" => times_agree(ours, theirs, 1, i64::MAX),
        "EXPIRETIME" | "HEXPIRETIME" => times_agree(ours, theirs, 1000, FIXED_TIMES_FROM_MS),
        "PEXPIRETIME" | "HPEXPIRETIME" => times_agree(ours, theirs, 1, FIXED_TIMES_FROM_MS),
        "XINFO" => stream_info_agrees(ours, theirs),
        "XPENDING" => all_agree(ours, theirs, pending_entry_agrees),
        _ => false,
    }
}

/// Gives each float one spelling. Redis now and then prints more digits than it needs, and keeps
/// the sign of -0 in large sorted sets only.
pub fn respell_floats(reply: &mut Reply, keeps_notation: bool) {
    let respell = |text: &str| {
        let value = text.parse::<f64>().ok().filter(|_| text == "-0" || text.contains(['.', 'e']));
        value.map(|value| match keeps_notation && text.contains('e') {
            true => format!("{value:e}"),
            false => (value + 0.0).to_string(),
        })
    };
    match reply {
        Reply::Double(text) => *text = respell(text).unwrap_or(text.clone()),
        Reply::Bulk(bytes) => {
            if let Some(text) = str::from_utf8(bytes).ok().and_then(respell) {
                *bytes = text.into();
            }
        }
        Reply::Array(items) => items.iter_mut().for_each(|it| respell_floats(it, keeps_notation)),
        _ => {}
    }
}

/// No file that Redis 7.0 can load has a place for them.
pub fn forget_active_times(reply: &mut Reply) {
    let items: Vec<_> = match reply {
        Reply::Array(items) => items.iter_mut().collect(),
        Reply::Map(pairs) => pairs.iter_mut().flat_map(|(name, value)| [name, value]).collect(),
        _ => return,
    };
    let mut is_active_time = false;
    for item in items {
        if std::mem::replace(&mut is_active_time, *item == "active-time") {
            *item = Reply::Int(0);
        }
        forget_active_times(item);
    }
}

/// The elements of an aggregate, with a map's keys and values in turn. Anything else stands alone.
pub fn flatten(reply: &Reply) -> Vec<&Reply> {
    match reply {
        Reply::Array(items) | Reply::Set(items) => items.iter().collect(),
        Reply::Map(pairs) => pairs.iter().flat_map(|(key, value)| [key, value]).collect(),
        _ => vec![reply],
    }
}

/// The elements in groups of `width`, as sorted text.
pub fn sorted(reply: &Reply, width: usize) -> Vec<String> {
    let mut groups: Vec<_> =
        flatten(reply).chunks(width).map(|group| format!("{group:?}")).collect();
    groups.sort();
    groups
}

/// The same type and length.
pub fn same_shape(ours: &Reply, theirs: &Reply) -> bool {
    !ours.is_error()
        && all_agree(ours, theirs, |ours, theirs| discriminant(ours) == discriminant(theirs))
}

fn all_agree(ours: &Reply, theirs: &Reply, agree: impl Fn(&Reply, &Reply) -> bool) -> bool {
    let (our_items, their_items) = (flatten(ours), flatten(theirs));
    discriminant(ours) == discriminant(theirs)
        && our_items.len() == their_items.len()
        && our_items.iter().zip(their_items).all(|(ours, theirs)| agree(ours, theirs))
}

fn times_agree(ours: &Reply, theirs: &Reply, unit_ms: i64, exact_from_ms: i64) -> bool {
    all_agree(ours, theirs, |ours, theirs| match (ours, theirs) {
        (&Reply::Int(ours @ 0..), &Reply::Int(theirs @ 0..))
            if theirs <= exact_from_ms / unit_ms =>
        {
            ours.abs_diff(theirs) <= CLOCK_SLACK_MS / unit_ms as u64
        }
        _ => ours == theirs,
    })
}

/// An entry of a pending list ends with a time and a delivery count.
fn pending_entry_agrees(ours: &Reply, theirs: &Reply) -> bool {
    match (&flatten(ours)[..], &flatten(theirs)[..]) {
        ([our_names @ .., our_time, our_count], [names @ .., time @ Reply::Int(_), count]) => {
            (our_names, our_count) == (names, count) && times_agree(our_time, time, 1, i64::MAX)
        }
        _ => ours == theirs,
    }
}

fn stream_info_agrees(ours: &Reply, theirs: &Reply) -> bool {
    let label = std::cell::RefCell::new(String::new());
    all_agree(ours, theirs, |ours, theirs| {
        let own_label = if let Reply::Bulk(_) = theirs { theirs.text() } else { String::new() };
        match (label.replace(own_label).as_str(), theirs) {
            ("radix-tree-keys" | "radix-tree-nodes", _) => same_shape(ours, theirs),
            ("idle" | "inactive" | "seen-time" | "active-time", _) => {
                times_agree(ours, theirs, 1, i64::MAX)
            }
            ("pending", Reply::Array(_)) => all_agree(ours, theirs, pending_entry_agrees),
            (_, Reply::Array(_) | Reply::Map(_)) => stream_info_agrees(ours, theirs),
            _ => ours == theirs,
        }
    })
}
