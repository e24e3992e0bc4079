//! A workload whose whole state follows from how many transactions each writer has done.

use std::collections::BTreeMap;
use std::io;

use crate::support::{Client, Reply, encode};

pub const WRITERS: usize = 4;
const ACCOUNTS: u64 = 64;
const SLOTS: u64 = 400;

/// How many transactions of each writer a state holds.
pub type Counts = [u64; WRITERS];

/// The sizes of the values that transactions store.
#[derive(Clone, Copy, Debug)]
pub enum Values {
    Small,
    /// Some span many blocks, and a few are large enough to bypass the page cache.
    Mixed,
    /// Too large for `always` to write zeros ahead of them, so that each one needs new blocks.
    Large,
}

/// What a client is told about a transaction.
pub enum Outcome {
    /// With its ticket: its place in the whole history.
    Acknowledged(u64),
    /// It did not run.
    Refused,
    /// It ran, and may or may not survive.
    Unknown,
}

/// One writer's transaction of this number: it moves an amount and overwrites a slot.
struct Transaction {
    from: String,
    to: String,
    amount: i64,
    slot: String,
    filler: String,
}

impl Transaction {
    fn new(values: Values, writer: usize, number: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(number * WRITERS as u64 + writer as u64);
        let word = format!("{number},");
        let (slot, word_count) = match (values, rng.u8(..100)) {
            (Values::Mixed, 0) => ("large".into(), 600_000 / word.len()),
            (Values::Mixed, 1..12) => ("large".into(), rng.usize(4000..100_000) / word.len()),
            (Values::Large, _) => ("large".into(), rng.usize(66_000..80_000) / word.len()),
            _ => ((number % SLOTS).to_string(), rng.usize(1..200)),
        };
        Transaction {
            from: format!("account:{}", rng.u64(..ACCOUNTS)),
            to: format!("account:{}", rng.u64(..ACCOUNTS)),
            amount: rng.i64(1..1000),
            slot: format!("slot:{writer}:{slot}"),
            filler: word.repeat(word_count),
        }
    }
}

/// Sends transactions as one pipeline.
pub fn commit(
    client: &mut Client,
    values: Values,
    writer: usize,
    numbers: std::ops::Range<u64>,
) -> io::Result<Vec<Outcome>> {
    let mut request = Vec::new();
    for number in numbers.clone() {
        let Transaction { from, to, amount, slot, filler } =
            Transaction::new(values, writer, number);
        let lines = format!(
            "MULTI\nINCR tickets\nDECRBY {from} {amount}\nSET {slot} {filler}\n\
             INCRBY {to} {amount}\nINCR count:{writer}\nEXEC"
        );
        request.extend(lines.lines().map(|line| encode(&Vec::from_iter(line.split(' ')))));
    }
    client.try_send_raw(&request.concat())?;
    let read_outcome = |_| {
        let replies = (0..7).map(|_| client.try_read()).collect::<io::Result<Vec<_>>>()?;
        let says = |reply: &Reply, code| reply.is_error() && reply.error().contains(code);
        Ok(match &replies[6] {
            Reply::Array(results) => Outcome::Acknowledged(results[0].int() as u64),
            last if says(last, "IOERR") => Outcome::Unknown,
            last if last.is_error() && replies.iter().any(|reply| says(reply, "MISCONF")) => {
                Outcome::Refused
            }
            _ => panic!("a transaction was answered {replies:?}"),
        })
    };
    numbers.map(read_outcome).collect()
}

pub fn read_counts(client: &mut Client) -> io::Result<Counts> {
    match client.try_run("MGET count:0 count:1 count:2 count:3")? {
        Reply::Array(counts) => Ok(std::array::from_fn(|writer| match &counts[writer] {
            Reply::Nil => 0,
            count => count.text().parse().unwrap(),
        })),
        refusal => Err(io::Error::other(format!("{refusal:?}"))),
    }
}

/// Checks that the server holds whole transactions and nothing else, and returns how many.
pub fn audit(client: &mut Client, values: Values) -> Counts {
    let counts = read_counts(client).unwrap();
    let expected = model(values, counts);
    assert_eq!(client.run("DBSIZE"), expected.len() as i64, "keys after {counts:?}");
    let replies = client.run_all(expected.keys().map(|key| format!("GET {key}")));
    for ((key, value), found) in expected.iter().zip(replies) {
        assert!(
            found == value.as_str(),
            "{key} after {counts:?}: {:.80}, not {value:.80}",
            found.text()
        );
    }
    counts
}

fn model(values: Values, counts: Counts) -> BTreeMap<String, String> {
    let mut texts = BTreeMap::new();
    let mut numbers = BTreeMap::<String, i64>::new();
    for (writer, count) in counts.into_iter().enumerate() {
        for number in 1..=count {
            let Transaction { from, to, amount, slot, filler } =
                Transaction::new(values, writer, number);
            let counter = format!("count:{writer}");
            for (key, by) in [(from, -amount), (to, amount), (counter, 1), ("tickets".into(), 1)] {
                *numbers.entry(key).or_default() += by;
            }
            texts.insert(slot, filler);
        }
    }
    texts.extend(numbers.into_iter().map(|(key, number)| (key, number.to_string())));
    texts
}
