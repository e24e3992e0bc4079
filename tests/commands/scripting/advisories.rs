//! A regression test for each published Lua advisory against Redis. See docs/scripting.md.

use super::{assert_error, assert_fails, eval};
use crate::support::{Reply, Server};

#[test]
fn cve_2025_49844_the_chunk_name_survives_a_collection_while_loading() {
    let server = Server::start(&[]);
    let script = "
        for round = 1, 50 do
            local source = 'error(\"here\")'
            local loaded = load(function()
                collectgarbage()
                for size = 1, 20 do local _ = ('x'):rep(size) .. round end
                local piece = source
                source = nil
                return piece
            end, round % 2 == 0 and '=name\\0' .. round or nil)
            local _, message = pcall(loaded)
            if message ~= (round % 2 == 0 and 'name' or '(load)') .. ':1: here' then return message end
        end
        return 'intact'";
    assert_eq!(eval(&mut server.client(), script), "intact");
}

#[test]
fn cve_2025_46817_extreme_positions_do_not_overflow() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    for range in ["0, 2147483647", "-2, 2147483647", "-2147483648, 2147483647", "-2147483648, -2"] {
        assert_fails(
            client,
            &format!("return unpack({{1, 2}}, {range})"),
            "too many results to unpack",
        );
    }
    assert_eq!(eval(client, "return unpack({[-2^31] = 7}, -2^31, -2^31)"), 7);
    assert_fails(client, "table.insert({}, -2^31, 1)", "position out of bounds");
    assert_fails(client, "table.concat({}, '', -2^31, 0)", "position out of bounds");
}

#[test]
fn cve_2025_46818_a_script_cannot_change_what_another_runs() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    for name in ["getfenv", "setfenv", "newproxy"] {
        assert_fails(client, &format!("return {name}"), "nonexistent global variable");
    }
    for change in ["getmetatable('').__index = {}", "getmetatable('').__index.upper = tostring"] {
        assert_fails(client, change, "readonly table");
    }
    let others = "return {getmetatable(1) or 0, getmetatable(nil) or 0, getmetatable(type) or 0}";
    assert_eq!(eval(client, others).texts(), ["0", "0", "0"]);
    assert_eq!(eval(client, "return ('a'):upper()"), "A");
}

#[test]
fn cve_2025_46819_the_lexer_never_sees_a_source_that_could_overflow_it() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let level = "=".repeat(100_000);
    assert_eq!(eval(client, &format!("return [{level}[text]{level}]")), "text");
    let endless =
        "local piece = ('='):rep(2^16) return select(2, load(function() return piece end))";
    assert_eq!(eval(client, endless), "source is longer than 67108864 bytes");
    assert_error(
        eval(client, &format!("return [{}[", "=".repeat(64 << 20))),
        "source is longer than",
    );
}

#[test]
fn cve_2024_46981_no_script_code_runs_when_the_interpreter_is_closed() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let leave_finalizer = "
        setmetatable({}, {__gc = function() redis.call('SET', 'finalized', 1) end})
        collectgarbage('setstepmul', 1) collectgarbage('step') collectgarbage('stop')
        return rawget(_G, 'newproxy') == nil and getmetatable(cjson.null) == nil";
    assert_eq!(eval(client, leave_finalizer), 1);
    client.ok("SCRIPT FLUSH");
    assert_eq!(eval(client, "return redis.call('EXISTS', 'finalized')"), 0);
}

#[test]
fn cve_2024_31449_tohex_takes_the_lowest_width() {
    let server = Server::start(&[]);
    assert_eq!(eval(&mut server.client(), "return bit.tohex(65535, -2147483648)"), "0000FFFF");
}

#[test]
fn cve_2022_24834_codecs_check_their_sizes() {
    let server = Server::start(&["--script-memory-limit", "4mb"]);
    let client = &mut server.client();
    let wide = "local s, t = ('\\1'):rep(2^16), {} for i = 1, 2^16 do t[i] = s end";
    for encode in ["cjson.encode", "cmsgpack.pack"] {
        assert_fails(client, &format!("{wide} return {encode}(t)"), "not enough memory");
    }
    for tag in [219, 221, 223] {
        let claim = format!("return cmsgpack.unpack('\\{tag}\\255\\255\\255\\255')");
        assert_fails(client, &claim, "Missing bytes in input");
    }
    assert_eq!(eval(client, "return #cmsgpack.pack(unpack({}, 1, 7990))"), 7990);
    assert_fails(client, "cmsgpack.unpack(('\\1'):rep(10000))", "too many return values");
}

#[test]
fn cve_2020_14147_struct_checks_its_numbers() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    assert_fails(client, "struct.pack('>I2147483648', 1)", "integral size overflow");
    assert_fails(client, "struct.unpack('c2147483647', 'a')", "data string too short");
    assert_fails(client, "struct.unpack('b', 'a', 2^62)", "data string too short");
    assert_fails(client, "struct.unpack('bc0', '\\255a')", "data string too short");
    assert_fails(client, "struct.unpack('b', 'a', -1)", "offset must be 1 or greater");
}

#[test]
fn cve_2021_32626_conversions_stay_within_the_stack() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let push_many =
        "local t = {} for i = 1, 7999 do t[i] = i end return redis.call('RPUSH', 'l', unpack(t))";
    assert_eq!(eval(client, push_many), 7999);
    client.send_raw(&crate::support::encode(&["EVAL", "local t = {} t[1] = t return t", "0"]));
    let mut lines = std::io::BufRead::lines(client.input()).map(Result::unwrap);
    assert_eq!(lines.find(|line| line != "*1").unwrap(), "-ERR reached lua stack limit");
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn cve_2022_24736_bytecode_is_refused_by_every_route() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let dump = "local code = string.dump(function() return 1 end)";
    let refusal = "precompiled code is not accepted";
    assert_eq!(eval(client, &format!("{dump} return select(2, loadstring(code))")), refusal);
    let by_reader =
        "return select(2, load(function() local piece = code code = nil return piece end))";
    assert_eq!(eval(client, &format!("{dump} {by_reader}")), refusal);
    let code = eval(client, &format!("{dump} return code"));
    assert_error(client.call(&[b"EVAL", code.bytes(), b"0"]), refusal);
    assert_error(client.call(&[b"SCRIPT", &b"LOAD"[..], code.bytes()]), refusal);
    let library = [b"#!lua name=binary\n", code.bytes()].concat();
    assert_error(client.call(&[&b"FUNCTION"[..], b"LOAD", &library]), "unexpected symbol");
}

#[test]
fn cve_2025_67733_an_error_cannot_forge_a_second_reply() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    assert_fails(client, "error('a\\r\\n+OK')", "a  +OK");
    assert_fails(client, "return redis.error_reply('ERR a\\r\\n+OK')", "a  +OK");
    assert_eq!(eval(client, "return {ok = 'a\\r\\n+OK'}"), Reply::Status("a  +OK".into()));
    assert_eq!(client.run("PING"), "PONG");
}
