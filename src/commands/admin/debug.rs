//! DEBUG, which `enable-debug-command` guards.

use std::time::Duration;

use sha1_smol::Sha1;

use super::prelude::*;
use crate::codec::rdb::{Encoder, Format};
use crate::config::Config;
use crate::store::keyspace::{Entry, Ttl};
use crate::types::ValueRef;

pub const COMMANDS: &[Command] =
    &[Command::new("debug", -2, debug, &[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE], &[])
        .all_shards()
        .special(Special::GUARDED)];

const POPULATED_KEYS_MAX: i64 = 100_000_000;

const HELP: &[&str] = &[
    "DIGEST | DIGEST-VALUE <key> ...",
    "    A hash of all data, or of each value. It is comparable between Ringkeep servers only.",
    "ERROR <text>",
    "    Reply with that error.",
    "LOADAOF | RELOAD [NOSAVE]",
    "    Replace the data with what the AOF, or a fresh snapshot, holds.",
    "LOG <message>",
    "    Write to the log.",
    "OBJECT <key>",
    "    How a value is stored.",
    "POPULATE <count> [<prefix> [<size>]]",
    "    Create string keys.",
    "PROTOCOL <type>",
    "    Reply with an example of a RESP type.",
    "SET-ACTIVE-EXPIRE (0|1)",
    "    Stop or resume the removal of expired keys in the background.",
    "SLEEP <seconds>",
    "    Hold all keys, and this worker, for that long.",
];

fn debug(cx: &mut Context, services: &Arc<Services>, args: Args) -> CommandResult {
    match (&args[1].to_ascii_lowercase()[..], &args[2..]) {
        (b"help", []) => return help(cx.reply, "DEBUG", HELP),
        (b"reload", []) => return services.jobs.reload_rdb(cx, true),
        (b"reload", [option]) if is(option, "nosave") => {
            return services.jobs.reload_rdb(cx, false);
        }
        (b"loadaof", []) => return load_aof(cx, services),
        (b"object", [key]) => return object(cx, key),
        (b"populate", [count, options @ ..]) if options.len() <= 2 => {
            return populate(cx, count, options);
        }
        (b"protocol", [kind]) => return protocol(cx, kind),
        (b"digest", []) => return digest(cx),
        (b"digest-value", keys) => return digest_values(cx, keys),
        (b"error", [text]) => return Err(Error::from_parts(&[text])),
        (b"log", [message]) => log::warn!("DEBUG LOG: {}", message.escape_ascii()),
        (b"set-active-expire", [on]) => cx.engine.standing.set_active_expiry(args::int(on)? != 0),
        (b"sleep", [seconds]) => {
            std::thread::sleep(
                Duration::try_from_secs_f64(args::float(seconds)?).map_err(|_| Error::NOT_FLOAT)?,
            );
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    cx.reply.ok();
    Ok(())
}

/// The log is replayed into a server on the side, so that a failure changes nothing.
fn load_aof(cx: &mut Context, services: &Arc<Services>) -> CommandResult {
    let live = Arc::clone(services);
    services.jobs.reload_aof(cx, move || {
        live.aof.flush()?;
        let config = Config::clone(&live.engine.settings.get());
        let scratch = Services::new(config, Arc::clone(&live.disk), live.engine.commands)?;
        live.aof.replay(&mut scratch.loader(&super::bind(&scratch)))?;
        let engine = Arc::clone(&scratch.engine);
        drop(scratch);
        let engine = Arc::into_inner(engine).ok_or("the loader is still running")?;
        Ok((engine.keyspace, engine.scripts.libraries()))
    })
}

fn encoded(value: ValueRef, format: Format) -> Vec<u8> {
    let mut bytes = Vec::new();
    Encoder::new(format).entry(&mut bytes, b"", value, None);
    bytes
}

fn object(cx: &mut Context, key: &[u8]) -> CommandResult {
    let clock = cx.db.usage_clock();
    let entry = cx.db.inspect(key).ok_or(Error::NO_SUCH_KEY)?;
    // Less the type byte and the empty key.
    let stored_bytes =
        encoded(entry.value(), Format::Rdb { compress: cx.config.rdbcompression }).len() - 2;
    let (encoding, usage) = (entry.value().encoding(), entry.usage());
    let idle_seconds = clock.idle_seconds(usage);
    cx.reply.status(format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{stored_bytes} lru:{usage} lru_seconds_idle:{idle_seconds}"
    ));
    Ok(())
}

fn populate(cx: &mut Context, count: &[u8], options: Args) -> CommandResult {
    let (count, prefix) =
        (args::int_in(count, 0..=POPULATED_KEYS_MAX)?, options.first().copied().unwrap_or(b"key"));
    let size = options
        .get(1)
        .map(|size| args::int_in(size, 0..=cx.config.proto_max_bulk_len as i64))
        .transpose()?;
    cx.engine.check_writable(cx.config)?;
    if cx.engine.gate.stops_writes(cx.db.now_ms) {
        return Err(Error::new("writes are paused"));
    }
    cx.db.writing = true;
    for number in 0..count {
        let (key, mut value) = (
            [prefix, format!(":{number}").as_bytes()].concat(),
            format!("value:{number}").into_bytes(),
        );
        if let Some(size @ 1..) = size {
            value.resize(size as usize, 0);
        }
        if !cx.db.exists(&key) {
            cx.db.set_text(&key, &value, Ttl::Clear);
            cx.db.touched(&key, Event::string("set"));
            cx.data().log(&[&b"SET"[..], &key, &value]);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn protocol(cx: &mut Context, kind: &[u8]) -> CommandResult {
    let reply = &mut *cx.reply;
    let count_to_three =
        |reply: &mut crate::codec::resp::Reply| (0..3).for_each(|number| reply.count(number));
    match &kind.to_ascii_lowercase()[..] {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.count(12345),
        b"double" => reply.double_text(b"3.141"),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        b"attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.bulk("key-popularity");
                reply.array(2);
                reply.bulk("key:123");
                reply.count(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"push" if !reply.is_resp3() => {
            return Err(Error::new("RESP2 is not supported by this command"));
        }
        b"push" => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.bulk("server-cpu-usage");
            reply.count(42);
        }
        b"array" => {
            reply.array(3);
            count_to_three(reply);
        }
        b"set" => {
            reply.set(3);
            count_to_three(reply);
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.count(number);
                reply.boolean(number == 1);
            }
        }
        _ => {
            return Err(Error::new(
                "Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}

/// Hashes of parts are added, so that their order does not matter.
fn hash_of(parts: &[&[u8]]) -> u128 {
    let mut hasher = Sha1::new();
    for part in parts {
        hasher.update(&part.len().to_le_bytes());
        hasher.update(part);
    }
    hasher.digest().bytes()[..16].iter().fold(0, |hash, &byte| (hash << 8) | u128::from(byte))
}

fn value_digest(entry: &Entry) -> u128 {
    let time = |expiry_ms: Option<i64>| expiry_ms.unwrap_or(-1).to_le_bytes();
    let contents = match entry.value() {
        ValueRef::Set(set) => {
            set.iter().map(|member| hash_of(&[&member])).fold(0, u128::wrapping_add)
        }
        ValueRef::Hash(hash) => {
            let fields = hash
                .iter()
                .map(|(field, value, expiry_ms)| hash_of(&[&field, &value, &time(expiry_ms)]));
            fields.fold(0, u128::wrapping_add)
        }
        ordered => hash_of(&[&encoded(ordered, Format::Commands)]),
    };
    hash_of(&[
        entry.value().kind().name().as_bytes(),
        &contents.to_le_bytes(),
        &time(entry.expiry_ms()),
    ])
}

fn digest(cx: &mut Context) -> CommandResult {
    cx.db.observe_all();
    let entries =
        (0..cx.db.databases()).flat_map(|db| cx.db.entries(db).map(move |entry| (db, entry)));
    let hashes = entries.map(|(db, entry)| {
        hash_of(&[&db.to_le_bytes(), entry.key(), &value_digest(entry).to_le_bytes()])
    });
    cx.reply.status(format!("{:040x}", hashes.fold(0, u128::wrapping_add)));
    Ok(())
}

fn digest_values(cx: &mut Context, keys: Args) -> CommandResult {
    cx.reply.array(keys.len());
    keys.iter().for_each(|key| {
        cx.reply.status(format!("{:040x}", cx.db.inspect(key).map_or(0, value_digest)))
    });
    Ok(())
}
