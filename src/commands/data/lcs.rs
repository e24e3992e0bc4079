//! LCS: the longest common subsequence of two strings.

use super::prelude::*;
use crate::codec::resp::Reply;
use crate::types::{Text, ValueRef};

/// A stretch that both strings share: where it starts in each, and its length.
struct Match {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(cx: &mut DataContext, args: Args) -> CommandResult {
    for key in &args[1..3] {
        cx.db.text(key).map_err(|_| Error::new("The specified keys must contain string values"))?;
    }
    let (mut wants_len, mut wants_matches, mut with_match_len, mut match_len_min) =
        (false, false, false, 0);
    let mut options = Options(&args[3..]);
    while !options.is_empty() {
        if options.flag("len") {
            wants_len = true;
        } else if options.flag("idx") {
            wants_matches = true;
        } else if options.flag("withmatchlen") {
            with_match_len = true;
        } else {
            match_len_min =
                args::int(options.value("minmatchlen").ok_or(Error::SYNTAX)?)?.max(0) as usize;
        }
    }
    if wants_len && wants_matches {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    let [first, second] = [args[1], args[2]].map(|key| match cx.db.peek(key) {
        Some(ValueRef::Text(text)) => text,
        _ => Text::Flat(b""),
    });
    if (first.len() + 1).saturating_mul(second.len() + 1)
        > cx.config.proto_max_bulk_len / size_of::<u32>()
    {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let first = first.contiguous();
    let mut matches = find_matches(&first, &second.contiguous());
    let len = matches.iter().map(|found| found.len).sum();
    if wants_matches {
        matches.retain(|found| found.len >= match_len_min);
        reply_with_matches(cx.reply, &matches, len, with_match_len);
    } else if wants_len {
        cx.reply.count(len);
    } else {
        cx.reply.bulk_from_pieces(
            len,
            matches.iter().rev().map(|found| &first[found.starts[0]..][..found.len]),
        );
    }
    Ok(())
}

/// The stretches of one longest common subsequence, last first.
fn find_matches(first: &[u8], second: &[u8]) -> Vec<Match> {
    let at = |i: usize, j: usize| i * (second.len() + 1) + j;
    let mut lengths = vec![0u32; at(first.len(), second.len()) + 1];
    let mut rows = lengths.chunks_exact_mut(second.len() + 1);
    let mut above = rows.next().expect("there is a row for the empty prefix");
    for (a, row) in first.iter().zip(rows) {
        let mut left = 0;
        // A cell is never less than its neighbours, so one maximum serves with or without a match.
        for ((cell, pair), b) in row[1..].iter_mut().zip(above.windows(2)).zip(second) {
            left = pair[1].max(pair[0] + u32::from(a == b)).max(left);
            *cell = left;
        }
        above = row;
    }
    let (mut i, mut j, mut matches) = (first.len(), second.len(), Vec::new());
    while i > 0 && j > 0 {
        let len = first[..i]
            .iter()
            .rev()
            .zip(second[..j].iter().rev())
            .take_while(|(a, b)| a == b)
            .count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            matches.push(Match { starts: [i, j], len });
        } else if lengths[at(i - 1, j)] > lengths[at(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    matches
}

fn reply_with_matches(reply: &mut Reply, matches: &[Match], len: usize, with_match_len: bool) {
    reply.map(2);
    reply.bulk("matches");
    reply.array(matches.len());
    for found in matches {
        reply.array(2 + usize::from(with_match_len));
        for start in found.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + found.len - 1);
        }
        if with_match_len {
            reply.count(found.len);
        }
    }
    reply.bulk("len");
    reply.count(len);
}
