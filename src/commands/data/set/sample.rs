//! What SRANDMEMBER, HRANDFIELD and ZRANDMEMBER share.

use fastrand::Rng;
use hashbrown::HashSet;

use crate::codec::resp::Reply;
use crate::commands::data::prelude::*;
use crate::types::Element;

/// A sample with repeats is refused when it would take more memory than this, so that a few bytes
/// of request cannot exhaust the server's.
const SAMPLE_BYTES_MAX: usize = 512 << 20;
/// What an element takes besides its bytes: a place in the sample, and headers in the reply.
const ELEMENT_OVERHEAD_BYTES: usize = 64;
/// Up to this size, listing a collection once beats drawing from it repeatedly.
const LISTED_LEN_MAX: usize = 128;
const OUT_OF_RANGE: Error = Error::fixed("ERR value is out of range");

/// What goes with a name: nothing, a value or a score.
pub trait Detail: Copy {
    fn write(self, reply: &mut Reply);

    /// Its size, if that can exceed the overhead of an element.
    fn variable_bytes(self) -> usize {
        0
    }
}

impl Detail for () {
    fn write(self, _: &mut Reply) {}
}

impl Detail for f64 {
    fn write(self, reply: &mut Reply) {
        reply.double(self);
    }
}

impl Detail for Element<'_> {
    fn write(self, reply: &mut Reply) {
        reply.bulk(self);
    }

    fn variable_bytes(self) -> usize {
        self.len()
    }
}

type Drawn<'a, D> = (Element<'a>, D);

pub struct Sample {
    /// Negative if elements may repeat. `None` asks for one element, not in an array.
    count: Option<i64>,
    with_details: bool,
}

impl Sample {
    /// Reads `[count [detail_option]]`.
    pub fn parse(args: Args, detail_option: &str) -> Result<Sample, Error> {
        let count = args.first().map(|arg| args::int_in(arg, -i64::MAX..=i64::MAX)).transpose()?;
        let with_details = match args {
            [] | [_] => false,
            [_, option] if is(option, detail_option) => true,
            _ => return Err(Error::SYNTAX),
        };
        if with_details && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(OUT_OF_RANGE);
        }
        Ok(Sample { count, with_details })
    }

    /// The reply for a key that does not exist.
    pub fn reply_empty(&self, reply: &mut Reply) {
        if self.count.is_some() { reply.array(0) } else { reply.null() }
    }

    /// Replies from a collection of `len` elements, which `all` lists and `draw` picks one of.
    pub fn reply<'a, D: Detail>(
        &self,
        reply: &mut Reply,
        len: usize,
        all: impl Iterator<Item = Drawn<'a, D>>,
        draw: impl Fn(&mut Rng) -> Option<Drawn<'a, D>>,
    ) -> CommandResult {
        let mut rng = Rng::new();
        let Some(count) = self.count else {
            reply.optional_bulk(draw(&mut rng).map(|(name, _)| name));
            return Ok(());
        };
        let wanted = count.unsigned_abs() as usize;
        let elements = if count >= 0 && wanted >= len {
            all.collect()
        } else if count >= 0 && (len <= LISTED_LEN_MAX || wanted > len / 3) {
            let mut elements = rng.choose_multiple(all, wanted);
            rng.shuffle(&mut elements);
            elements
        } else if count >= 0 {
            let mut seen = HashSet::with_hasher(ahash::RandomState::new());
            let draws = std::iter::from_fn(|| draw(&mut rng));
            draws.filter(|(name, _)| seen.insert(*name)).take(wanted).collect()
        } else if len <= LISTED_LEN_MAX.max(wanted) {
            let all: Vec<_> = all.collect();
            self.with_repeats(wanted, || rng.choice(&all).copied())?
        } else {
            self.with_repeats(wanted, || draw(&mut rng))?
        };
        self.write(reply, &elements);
        Ok(())
    }

    fn with_repeats<'a, D: Detail>(
        &self,
        count: usize,
        draw: impl FnMut() -> Option<Drawn<'a, D>>,
    ) -> Result<Vec<Drawn<'a, D>>, Error> {
        let overhead_bytes = count.saturating_mul(ELEMENT_OVERHEAD_BYTES);
        let mut bytes_left = SAMPLE_BYTES_MAX.checked_sub(overhead_bytes).ok_or(OUT_OF_RANGE)?;
        let charge = |(name, detail): Drawn<'a, D>| {
            let bytes = name.len() + if self.with_details { detail.variable_bytes() } else { 0 };
            bytes_left = bytes_left.checked_sub(bytes).ok_or(OUT_OF_RANGE)?;
            Ok((name, detail))
        };
        std::iter::from_fn(draw).take(count).map(charge).collect()
    }

    fn write<D: Detail>(&self, reply: &mut Reply, elements: &[Drawn<'_, D>]) {
        let nested = self.with_details && reply.is_resp3();
        reply.array(if self.with_details && !nested { 2 * elements.len() } else { elements.len() });
        for &(name, detail) in elements {
            if nested {
                reply.array(2);
            }
            reply.bulk(name);
            if self.with_details {
                detail.write(reply);
            }
        }
    }
}
