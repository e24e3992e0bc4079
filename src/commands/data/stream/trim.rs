//! Trimming, by XTRIM or as part of XADD.

use super::delete::{self, Policy};
use super::{ids, limit_or_all};
use crate::base::number::format_int;
use crate::commands::data::prelude::*;
use crate::types::Stream;
use crate::types::stream::{Keep, StreamId, Trim};

pub const TRIMMED: Event = Event::stream("xtrim");

#[derive(Default)]
pub struct TrimOptions {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<i64>,
    policy: Option<Policy>,
}

impl TrimOptions {
    /// Takes the next option if it is about trimming.
    pub fn take(&mut self, options: &mut Options) -> Result<bool, Error> {
        if let Some(len) = self.threshold(options, "maxlen")? {
            let len = usize::try_from(args::int(len)?);
            let len = len.map_err(|_| Error::new("The MAXLEN argument must be >= 0."))?;
            self.keep = Some(Keep::Newest(len));
        } else if let Some(id) = self.threshold(options, "minid")? {
            self.keep = Some(Keep::From(ids::exact(id)?));
        } else if let Some(limit) = options.value("limit") {
            self.limit = Some(args::int(limit)?);
            if self.limit < Some(0) {
                return Err(Error::new("The LIMIT argument must be >= 0."));
            }
        } else {
            return Ok(Policy::take(options, &mut self.policy));
        }
        Ok(true)
    }

    /// Takes `strategy [~|=] threshold`.
    fn threshold<'a>(
        &mut self,
        options: &mut Options<'a>,
        strategy: &str,
    ) -> Result<Option<&'a [u8]>, Error> {
        let Some(first) = options.value(strategy) else { return Ok(None) };
        if self.keep.is_some() {
            return Err(syntax("MAXLEN and MINID options at the same time are not compatible"));
        }
        let threshold = matches!(first, b"~" | b"=").then(|| options.0.split_off_first()).flatten();
        self.approximate = first == b"~";
        Ok(Some(threshold.map_or(first, |threshold| threshold)))
    }

    pub fn finish(self, cx: &DataContext) -> Result<(Option<Trim>, Policy), Error> {
        let TrimOptions { keep, approximate, limit, policy } = self;
        let removed_max = match limit {
            Some(1..) if keep.is_none() => {
                return Err(syntax("LIMIT cannot be used without specifying a trimming strategy"));
            }
            // Redis makes a trim exact for its log, but leaves the LIMIT in.
            _ if cx.must_obey() => usize::MAX,
            Some(_) if !approximate => {
                return Err(syntax("LIMIT cannot be used without the special ~ option"));
            }
            Some(limit) => limit_or_all(limit),
            None if !approximate => usize::MAX,
            None => match cx.config.stream_node_max_entries {
                0 => 10_000,
                node_len => node_len.saturating_mul(100).min(1_000_000) as usize,
            },
        };
        Ok((keep.map(|keep| Trim { keep, approximate, removed_max }), policy.unwrap_or_default()))
    }
}

fn syntax(detail: &str) -> Error {
    Error::new(format!("syntax error, {detail}"))
}

pub fn xtrim(cx: &mut DataContext, args: Args) -> CommandResult {
    let (mut options, mut trimming) = (Options(&args[2..]), TrimOptions::default());
    while trimming.take(&mut options)? {}
    let no_strategy = || syntax("XTRIM must be called with a trimming strategy");
    if !options.is_empty() {
        return Err(Error::SYNTAX);
    } else if trimming.keep.is_none() && trimming.limit <= Some(0) {
        return Err(no_strategy());
    }
    let (trim, policy) = trimming.finish(cx)?;
    let removed = apply(cx, args[1], trim.ok_or_else(no_strategy)?, policy)?;
    cx.db.changed(args[1], TRIMMED, removed);
    cx.reply.count(removed);
    Ok(())
}

/// Trims a stream, logs the outcome and returns how many entries went.
pub fn apply(cx: &mut DataContext, key: &[u8], trim: Trim, policy: Policy) -> Result<usize, Error> {
    let Some(stream) = cx.db.get_mut::<Stream>(key)? else { return Ok(0) };
    let (mut chosen, mut released) = (Vec::new(), Vec::new());
    let from_start = if policy == Policy::KeepReferences {
        stream.entries.trim(trim)
    } else {
        chosen = choose(stream, trim, policy);
        released = delete::release(stream, &chosen);
        let oldest = stream.entries.range(StreamId::MIN, StreamId::MAX);
        let count = oldest.zip(&chosen).take_while(|(entry, id)| entry.id == **id).count();
        chosen.drain(..count);
        let keep = Keep::Newest(stream.len() - count);
        stream.entries.trim(Trim { keep, approximate: false, removed_max: usize::MAX })
    };
    let len = format_int(stream.len());
    // Those behind an entry that has to stay leave gaps, so they count as deleted.
    chosen.retain(|&id| stream.entries.delete(id));
    if from_start > 0 {
        cx.log(&[b"XTRIM", key, b"MAXLEN", b"=", &len]);
    }
    delete::log(cx, key, &released, &chosen);
    Ok(from_start + chosen.len())
}

/// The entries that a trim takes when it has to look at each. As in Redis, it ends with the first
/// node that it would not take whole.
fn choose(stream: &Stream, trim: Trim, policy: Policy) -> Vec<StreamId> {
    let mut chosen = Vec::new();
    for node in stream.entries.nodes() {
        let is_whole = trim.keep.excludes(node, stream.len() - chosen.len());
        if chosen.len() + node.len() > trim.removed_max || (trim.approximate && !is_whole) {
            break;
        }
        for entry in node.entries() {
            let is_due = match trim.keep {
                Keep::Newest(len_max) => stream.len() - chosen.len() > len_max,
                Keep::From(id) => entry.id < id,
            };
            if is_due && policy.allows(stream, entry.id) {
                chosen.push(entry.id);
            }
        }
        if !is_whole {
            break;
        }
    }
    chosen
}
