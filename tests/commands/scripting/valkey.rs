//! What Valkey has added to scripts.

use super::{assert_error, assert_fails, eval};
use crate::support::Server;

#[test]
fn the_redis_table_is_also_called_server() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    assert_eq!(eval(client, "return server == redis and server.call('PING')"), "PONG");
    assert_eq!(eval(client, "return server.SERVER_NAME"), "ringkeep");
    assert_eq!(eval(client, "return server.VALKEY_VERSION_NUM"), 0x09_01_00);
    assert_fails(client, "server.call = nil", "readonly table");
    let library =
        "#!lua name=a\nserver.register_function('f', function() return server.call('PING') end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]), "a");
    assert_eq!(client.run("FCALL f 0"), "PONG");
    for table in ["redis", "server"] {
        let faulty = format!("#!lua name=b\n{table}.register_function()");
        assert_error(client.call(&["FUNCTION", "LOAD", &faulty]), &format!("to {table}.register_"));
    }
}

#[test]
fn a_cached_script_is_shown_as_it_was_sent() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let source = "#!lua flags=no-writes\nreturn '\0' -- a comment";
    let digest = client.call(&["SCRIPT", "LOAD", source]).text().to_uppercase();
    assert_eq!(client.call(&["SCRIPT", "SHOW", &digest]), source);
    client.ok("SCRIPT FLUSH");
    assert_error(client.call(&["SCRIPT", "SHOW", &digest]), "NOSCRIPT");
    assert_error(client.run("SCRIPT SHOW short"), "NOSCRIPT");
}

#[test]
fn kept_sources_count_against_the_memory_limit() {
    let server = Server::start(&["--script-memory-limit", "8mb"]);
    let client = &mut server.client();
    let comment = "x".repeat(1 << 20);
    let loads =
        (0..16).map(|number| client.call(&["SCRIPT", "LOAD", &format!("--{number}{comment}")]));
    assert_error(loads.last().unwrap(), "not enough memory");
}
