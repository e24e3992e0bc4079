//! The `redis` table, which is also called `server`.

use std::sync::Once;

use log::Level;
use smallvec::SmallVec;

use super::c_numbers::truncate;
use super::convert::{push_error, push_reply, push_tagged_text};
use super::dialect::Dialect;
use super::digest::digest_of;
use super::libraries::set_natives;
use super::vm::{Caller, Fault, Frame, Index, Native, Returned, Value};
use crate::base::REDIS_VERSION;
use crate::base::number::{Formatted, format_f64};
use crate::codec::resp::Protocol;

const LOG_LEVELS: [(&str, Level); 4] = [
    ("LOG_DEBUG", Level::Trace),
    ("LOG_VERBOSE", Level::Debug),
    ("LOG_NOTICE", Level::Info),
    ("LOG_WARNING", Level::Warn),
];
/// The release whose additions scripts can count on.
const VALKEY_VERSION: &str = "9.1.0";
const LOG_LINE_BYTES_MAX: usize = 4096;

const TO_LOG: i32 = 1;
const TO_REPLICAS: i32 = 2;
const PROPAGATION_CONSTANTS: [(&str, i32); 5] = [
    ("REPL_NONE", 0),
    ("REPL_AOF", TO_LOG),
    ("REPL_SLAVE", TO_REPLICAS),
    ("REPL_REPLICA", TO_REPLICAS),
    ("REPL_ALL", TO_LOG | TO_REPLICAS),
];

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |lua| if run_command(lua)? { Ok(1) } else { Err(Fault::Thrown) }),
    ("pcall", |lua| run_command(lua).map(|_| 1)),
    ("acl_check_cmd", check_permission),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("set_repl", set_propagation),
    ("setresp", set_protocol),
    ("sha1hex", sha1_hex),
];

/// These answer as Redis does outside a debugging session, where effects are always replicated.
const SCRIPT_FUNCTIONS: &[(&str, Native)] = &[
    ("replicate_commands", |lua| lua.push_bool(true).map(|()| 1)),
    ("breakpoint", |lua| lua.push_bool(false).map(|()| 1)),
    ("debug", |_| Ok(0)),
];

/// Pushes the part of the table that is there even while a library loads.
pub fn push_common_api(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_table(0)?;
    set_natives(lua, &[("log", write_log)])?;
    set_constants(lua, LOG_LEVELS.iter().map(|(name, _)| *name).zip(0..))?;
    set_version(lua, "REDIS_VERSION", "REDIS_VERSION_NUM", REDIS_VERSION)?;
    set_version(lua, "VALKEY_VERSION", "VALKEY_VERSION_NUM", VALKEY_VERSION)?;
    lua.push_text("ringkeep")?;
    lua.set_field(-2, "SERVER_NAME")
}

fn set_version(
    lua: &mut Frame,
    text_name: &str,
    number_name: &'static str,
    version: &str,
) -> Result<(), Fault> {
    let parts = version.split('.').filter_map(|part| part.parse::<i32>().ok());
    set_constants(lua, [(number_name, parts.fold(0, |number, part| number << 8 | part))])?;
    lua.push_text(version)?;
    lua.set_field(-2, text_name)
}

pub fn push_api(lua: &mut Frame, dialect: Dialect) -> Result<(), Fault> {
    push_common_api(lua)?;
    set_constants(lua, PROPAGATION_CONSTANTS)?;
    set_natives(lua, FUNCTIONS)?;
    set_natives(lua, if dialect == Dialect::Script { SCRIPT_FUNCTIONS } else { &[] })
}

fn set_constants(
    lua: &mut Frame,
    constants: impl IntoIterator<Item = (&'static str, i32)>,
) -> Result<(), Fault> {
    constants.into_iter().try_for_each(|(name, value)| {
        lua.push_number(value)?;
        lua.set_field(-2, name)
    })
}

fn with_caller<T>(
    lua: &mut Frame,
    function: &str,
    work: impl FnOnce(&mut Frame, &mut dyn Caller) -> Result<T, Fault>,
) -> Result<T, Fault> {
    lua.check_not_stopped()?;
    lua.with_host(|lua, host| match host.caller() {
        Some(caller) => work(lua, caller),
        None => Err(Fault::reply(format!(
            "redis.{function} can only be called inside a script invocation"
        ))),
    })
}

/// Passes the arguments to `work` as a command, copying no string.
fn with_command<T>(lua: &Frame, work: impl FnOnce(&[&[u8]]) -> T) -> Result<T, Fault> {
    if lua.argument_count() == 0 {
        return Err(Fault::reply("Please specify at least one argument for this redis lib call"));
    }
    let mut numbers: SmallVec<[(usize, Formatted); 4]> = SmallVec::new();
    let mut args: SmallVec<[&[u8]; 16]> = SmallVec::with_capacity(lua.argument_count() as usize);
    for position in 1..=lua.argument_count() {
        match lua.argument(position) {
            Value::Text(text) => args.push(text),
            Value::Number(number) => {
                numbers.push((args.len(), format_f64(number)));
                args.push(b"");
            }
            _ => {
                return Err(Fault::reply(
                    "Lua redis lib command arguments must be strings or integers",
                ));
            }
        }
    }
    for (at, text) in &numbers {
        args[*at] = text;
    }
    let result = work(&args);
    drop(args);
    Ok(result)
}

/// Pushes the command's reply, and tells whether it succeeded.
fn run_command(lua: &mut Frame) -> Result<bool, Fault> {
    with_caller(lua, "call/pcall", |lua, caller| {
        match with_command(lua, |args| caller.call(args)) {
            Ok(mut reply) => {
                let succeeded = !reply.starts_with(b"-");
                push_reply(lua, &mut reply).map(|()| succeeded)
            }
            Err(fault) => {
                lua.push_fault(fault);
                Ok(false)
            }
        }
    })
}

fn check_permission(lua: &mut Frame) -> Returned {
    with_caller(lua, "acl_check_cmd", |lua, caller| {
        let permitted = with_command(lua, |args| caller.is_permitted(args))?;
        lua.push_bool(permitted.map_err(Fault::reply)?)?;
        Ok(1)
    })
}

fn error_reply(lua: &mut Frame) -> Returned {
    build_reply(lua, |lua, text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))
}

fn status_reply(lua: &mut Frame) -> Returned {
    build_reply(lua, |lua, text| push_tagged_text(lua, "ok", text))
}

fn build_reply(lua: &mut Frame, push: fn(&mut Frame, &[u8]) -> Result<(), Fault>) -> Returned {
    match (lua.argument_count(), lua.argument(1)) {
        (1, Value::Text(text)) => push(lua, text)?,
        _ => lua.push_fault(Fault::reply("wrong number or type of arguments")),
    }
    Ok(1)
}

/// The only argument as an integer, or 0 if it is not a number.
fn sole_integer(lua: &Frame, wrong_count: &'static str) -> Result<i64, Fault> {
    match lua.argument_count() {
        1 => Ok(lua.number(1).map_or(0, truncate)),
        _ => Err(Fault::reply(wrong_count)),
    }
}

fn set_propagation(lua: &mut Frame) -> Returned {
    with_caller(lua, "set_repl", |lua, _| {
        let targets = sole_integer(lua, "redis.set_repl() requires one argument.")?;
        if !(0..=i64::from(TO_LOG | TO_REPLICAS)).contains(&targets) {
            return Err(Fault::reply(
                "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
            ));
        }
        if targets != i64::from(TO_LOG | TO_REPLICAS) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| log::warn!("redis.set_repl: every setting acts as REPL_ALL, since a log with writes left out may not replay"));
        }
        Ok(0)
    })
}

fn set_protocol(lua: &mut Frame) -> Returned {
    with_caller(lua, "setresp", |lua, caller| {
        *caller.protocol() = match sole_integer(lua, "redis.setresp() requires one argument.")? {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(Fault::reply("RESP version must be 2 or 3.")),
        };
        Ok(0)
    })
}

fn sha1_hex(lua: &mut Frame) -> Returned {
    if lua.argument_count() != 1 {
        return Err(Fault::reply("wrong number of arguments"));
    }
    lua.push_text(digest_of(lua.text(1).unwrap_or_default()))?;
    Ok(1)
}

fn write_log(lua: &mut Frame) -> Returned {
    if lua.argument_count() < 2 {
        return Err(Fault::reply("redis.log() requires two arguments or more."));
    }
    let level =
        lua.number(1).ok_or(Fault::reply("First argument must be a number (log level)."))?;
    let (_, level) =
        *LOG_LEVELS.get(truncate(level) as usize).ok_or(Fault::reply("Invalid log level."))?;
    if log::log_enabled!(level) {
        let words = (2..=lua.argument_count()).filter_map(|position: Index| lua.text(position));
        let line: Vec<u8> = words
            .flat_map(|word| b" ".iter().chain(word))
            .skip(1)
            .take(LOG_LINE_BYTES_MAX)
            .copied()
            .collect();
        log::log!(level, "{}", printable(&line));
    }
    Ok(0)
}

/// Escapes control characters, so that a script cannot forge a line of the log.
fn printable(text: &[u8]) -> String {
    let mut line = String::new();
    for character in String::from_utf8_lossy(text).chars() {
        if character.is_control() {
            line.extend(character.escape_default())
        } else {
            line.push(character)
        }
    }
    line
}
