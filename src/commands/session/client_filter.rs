//! The filters of CLIENT LIST and CLIENT KILL: Redis's, and those that Valkey adds.

use std::sync::Arc;

use super::prelude::*;
use crate::base::number::parse_i64;
use crate::engine::clients::{Address, Client, Role, Status};

/// All that Redis or Valkey shows, so that a filter may name one that never applies here.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

type Test<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Replica,
    Subscriber,
    Primary,
}

impl Class {
    fn parse(name: &[u8]) -> Result<Self, Error> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Class::Normal),
            b"replica" | b"slave" => Ok(Class::Replica),
            b"pubsub" => Ok(Class::Subscriber),
            b"master" | b"primary" => Ok(Class::Primary),
            _ => Err(Error::from_parts(&[b"ERR Unknown client type '", name, b"'"])),
        }
    }

    fn of(status: &Status) -> Self {
        match status.role {
            Role::Primary => Class::Primary,
            Role::Replica => Class::Replica,
            _ if status.subscriptions != [0; 3] => Class::Subscriber,
            _ => Class::Normal,
        }
    }
}

/// The clients that pass all of `filters`. `skips_caller` holds unless SKIPME says otherwise.
pub fn select(
    cx: &Context,
    mut filters: Args,
    mut skips_caller: bool,
) -> Result<Vec<Arc<Client>>, Error> {
    let mut clients = cx.engine.clients.all();
    while let [name, value, rest @ ..] = filters {
        let name = name.to_ascii_lowercase();
        let (is_negated, name) =
            name.strip_prefix(b"not-").map_or((false, &*name), |it| (true, it));
        if name == b"id" {
            let ids = take_ids(&mut filters)?;
            clients.retain(|client| ids.binary_search(&client.id).is_ok() != is_negated);
            continue;
        } else if name == b"skipme" && !is_negated && (is(value, "yes") || is(value, "no")) {
            skips_caller = is(value, "yes");
        } else {
            let test = test(cx, name, is_negated, value)?;
            clients.retain(|client| test(client) != is_negated);
        }
        filters = rest;
    }
    if !filters.is_empty() {
        return Err(Error::SYNTAX);
    }
    clients.retain(|client| !skips_caller || client.id != cx.session.client.id);
    Ok(clients)
}

/// Takes ID and the numbers after it, and returns those in order.
fn take_ids(filters: &mut Args) -> Result<Vec<u64>, Error> {
    let mut ids = Vec::from_iter(filters[1..].iter().map_while(|id| parse_i64(id)));
    *filters = &filters[1 + ids.len()..];
    ids.sort_unstable();
    if ids.first().is_none_or(|&least| least < 1) {
        return Err(Error::new("client-id should be greater than 0"));
    }
    Ok(ids.into_iter().map(|id| id as u64).collect())
}

fn by_status<'a>(test: impl Fn(&Status) -> bool + 'a) -> Test<'a> {
    Box::new(move |client| test(&client.status.lock()))
}

fn number(name: &str, value: &[u8]) -> Result<i64, Error> {
    parse_i64(value).ok_or_else(|| Error::new(format!("{name} is not an integer or out of range")))
}

/// The latest time that is at least `value` seconds ago.
fn seconds_ago_ms(cx: &Context, name: &str, value: &[u8]) -> Result<i64, Error> {
    match number(name, value)? {
        ..=0 => Err(Error::new(format!("{name} should be greater than 0"))),
        seconds => Ok(cx.db.now_ms - seconds.saturating_mul(1000)),
    }
}

fn test<'a>(
    cx: &Context,
    name: &[u8],
    is_negated: bool,
    value: &'a [u8],
) -> Result<Test<'a>, Error> {
    let title = |name: &str| format!("{}{name}", if is_negated { "NOT-" } else { "" });
    let check_letters = |kind: &str, known: &[u8]| {
        let filter = if is_negated { title(&kind.to_uppercase()) } else { "provided".into() };
        let start = format!("ERR Unknown {kind} found in the {filter} filter: ");
        let is_known = value.iter().all(|letter| known.contains(letter));
        is_known.then_some(()).ok_or_else(|| Error::from_parts(&[start.as_bytes(), value]))
    };
    Ok(match name {
        b"type" => {
            let class = Class::parse(value)?;
            by_status(move |status| Class::of(status) == class)
        }
        b"addr" => Box::new(move |client| client.addresses().0.as_bytes() == value),
        b"laddr" => Box::new(move |client| client.addresses().1.as_bytes() == value),
        b"ip" => Box::new(
            move |client| matches!(client.address, Address::Tcp { peer, .. } if peer.ip().to_string().as_bytes() == value),
        ),
        b"user" => {
            let missing = || Error::from_parts(&[b"ERR No such user '", value, b"'"]);
            cx.engine.acl.user(value).ok_or_else(missing)?;
            by_status(move |status| status.user.as_ref().is_some_and(|user| user.name() == value))
        }
        b"name" => by_status(move |status| status.name == value),
        b"lib-name" => by_status(move |status| status.library_name == value),
        b"lib-ver" => by_status(move |status| status.library_version == value),
        b"db" => {
            let (db, last) = (number(&title("DB"), value)?, cx.db.databases() as i64 - 1);
            if !(0..=last).contains(&db) {
                return Err(Error::new(format!(
                    "{} number should be between 0 and {last}",
                    title("DB")
                )));
            }
            by_status(move |status| status.db == db as usize)
        }
        b"flags" => {
            check_letters("flags", FLAG_LETTERS)?;
            Box::new(move |client| {
                let flags = client.flags();
                value.iter().all(|letter| flags.as_bytes().contains(letter))
            })
        }
        b"capa" => {
            check_letters("capa", b"r")?;
            by_status(move |status| value.is_empty() || status.habits.follows_redirects)
        }
        b"maxage" if !is_negated => {
            let latest_ms = seconds_ago_ms(cx, "maxage", value)?;
            Box::new(move |client| client.created_ms <= latest_ms)
        }
        b"idle" if !is_negated => {
            let latest_ms = seconds_ago_ms(cx, "idle", value)?;
            by_status(move |status| status.last_active_ms <= latest_ms)
        }
        _ => return Err(Error::SYNTAX),
    })
}
