//! Lua scripts and functions, against the real binary.

mod advisories;
mod answers;
mod busy;
mod effects;
mod functions;
mod pause;
mod sandbox;
mod valkey;

use crate::support::{Client, Reply};

fn eval(client: &mut Client, script: &str) -> Reply {
    client.call(&["EVAL", script, "0"])
}

#[track_caller]
fn assert_error(reply: Reply, part: &str) {
    assert!(reply.error().contains(part), "expected {part:?} in {reply:?}");
}

#[track_caller]
fn assert_fails(client: &mut Client, script: &str, part: &str) {
    assert_error(eval(client, script), part);
}

/// Loads a library of one function, which has the library's name.
#[track_caller]
fn load_function(client: &mut Client, name: &str, body: &str) {
    assert_eq!(client.call(&["FUNCTION", "LOAD", "REPLACE", &library(name, body)]), name);
}

fn library(name: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function(keys, args) {body} end)")
}
