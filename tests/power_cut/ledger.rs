//! A workload whose whole state follows from how many transactions each writer has done.

use std::collections::BTreeMap;
use std::io;

use crate::support::{Client, Reply, encode};

pub const WRITERS: usize = 4;
const ACCOUNTS: u64 = 64;
const SLOTS: u64 = 400;

/// How many transactions of each writer a state holds.
pub type Counts = [u64; WRITERS];

/// One writer's transaction of this number: it moves an amount and overwrites a slot.
struct Transaction {
    from: String,
    to: String,
    amount: i64,
    slot: String,
    filler: String,
}

impl Transaction {
    fn new(writer: usize, number: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(number * WRITERS as u64 + writer as u64);
        Transaction {
            from: format!("account:{}", rng.u64(..ACCOUNTS)),
            to: format!("account:{}", rng.u64(..ACCOUNTS)),
            amount: rng.i64(1..1000),
            slot: format!("slot:{writer}:{}", number % SLOTS),
            filler: format!("{number},").repeat(rng.usize(1..200)),
        }
    }
}

/// Sends transactions as one pipeline. Returns each one's ticket: its place in the whole history.
pub fn commit(
    client: &mut Client,
    writer: usize,
    numbers: std::ops::Range<u64>,
) -> io::Result<Vec<u64>> {
    let mut request = Vec::new();
    for number in numbers.clone() {
        let Transaction { from, to, amount, slot, filler } = Transaction::new(writer, number);
        let lines = format!(
            "MULTI\nINCR tickets\nDECRBY {from} {amount}\nSET {slot} {filler}\n\
             INCRBY {to} {amount}\nINCR count:{writer}\nEXEC"
        );
        request.extend(lines.lines().flat_map(|line| encode(&Vec::from_iter(line.split(' ')))));
    }
    client.try_send_raw(&request)?;
    let read_ticket = |_| {
        let replies = (0..7).map(|_| client.try_read()).collect::<io::Result<Vec<_>>>()?;
        match &replies[6] {
            Reply::Array(results) => Ok(results[0].int() as u64),
            refusal => Err(io::Error::other(format!("{refusal:?}"))),
        }
    };
    numbers.map(read_ticket).collect()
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
pub fn audit(client: &mut Client) -> Counts {
    let counts = read_counts(client).unwrap();
    let expected = model(counts);
    assert_eq!(client.run("DBSIZE"), expected.len() as i64, "keys after {counts:?}");
    let values = client.run_all(expected.keys().map(|key| format!("GET {key}")));
    for ((key, value), found) in expected.iter().zip(values) {
        assert_eq!(found, value.as_str(), "{key} after {counts:?}");
    }
    counts
}

fn model(counts: Counts) -> BTreeMap<String, String> {
    let mut texts = BTreeMap::new();
    let mut numbers = BTreeMap::<String, i64>::new();
    for (writer, count) in counts.into_iter().enumerate() {
        for number in 1..=count {
            let Transaction { from, to, amount, slot, filler } = Transaction::new(writer, number);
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
