//! What a script can reach, and what it can use up.

use super::{assert_error, assert_fails, eval, load_function};
use crate::support::Server;

#[test]
fn only_the_documented_globals_exist() {
    let server = Server::start(&[]);
    let list = "local names = {} for name in pairs(_G) do names[#names + 1] = name end
                table.sort(names) return table.concat(names, ' ')";
    assert_eq!(
        eval(&mut server.client(), list),
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo \
         getmetatable ipairs load loadstring math next os pairs pcall rawequal rawget rawset redis \
         select server setmetatable string struct table tonumber tostring type unpack xpcall"
    );
}

#[test]
fn no_table_that_scripts_share_can_be_changed() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let walk = "
        local seen, count = {}, 0
        local function visit(t)
            if type(t) ~= 'table' or seen[t] or t == rawget(_G, 'KEYS') or t == rawget(_G, 'ARGV') then return end
            seen[t], count = true, count + 1
            assert(not pcall(function() t.x = 1 end) and not pcall(rawset, t, 'x', 1))
            assert(not pcall(table.insert, t, 1) and not pcall(setmetatable, t, nil))
            for key, value in pairs(t) do
                assert(not pcall(function() t[key] = nil end))
                visit(value) visit(rawget(t, key))
            end
            visit(getmetatable(t)) visit(select(2, pairs(t))) visit(select(2, ipairs(t)))
        end
        visit(_G) visit(getmetatable('')) visit(loadstring('return _G')())
        return count";
    assert_eq!(eval(client, walk), 12);
    load_function(client, "walk", walk);
    assert_eq!(client.run("FCALL walk 0"), 12);
}

#[test]
fn settings_do_not_outlive_the_script() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let change = "cjson.encode_number_precision(2) collectgarbage('setpause', 9999) error(cjson.encode(1/3), 0)";
    assert_fails(client, change, "ERR 0.33 ");
    assert_eq!(eval(client, "return cjson.encode(1/3)"), "0.33333333333333");
    assert_eq!(eval(client, "return collectgarbage('setpause', 200)"), 200);
}

#[test]
fn random_numbers_start_where_those_of_redis_do() {
    let server = Server::start(&[]);
    let drawn = eval(&mut server.client(), "return {math.random(1000000), math.random(1000000)}");
    assert_eq!(drawn.texts(), ["396465", "840486"]);
}

#[test]
fn running_out_of_memory_fails_only_that_script() {
    let server = Server::start(&["--script-memory-limit", "4mb"]);
    let client = &mut server.client();
    client.call(&["SET", "big", &"x".repeat(5 << 20)]);
    for script in [
        "return ('x'):rep(2^30)",
        "local s = 'x' while true do s = s .. s end",
        "while true do KEYS[#KEYS + 1] = {} end",
        "return redis.call('GET', 'big')",
        "return cjson.decode('[' .. ('[],'):rep(2^17) .. '1]')",
        "local t = {} for _ = 1, 60 do t = {t, t} end return t",
        "local json = cjson.new() json.encode_sparse_array(false, 0) return json.encode({[2^30] = 1})",
        "coroutine.wrap(function() local t = {} while true do t = {t} end end)()",
    ] {
        assert_fails(client, script, "not enough memory");
        assert_eq!(eval(client, "return #('x'):rep(2^19)"), 1 << 19, "after {script}");
    }
    let hog = "#!lua name=hog\nlocal s = 'x' while true do s = s .. s end";
    assert_error(client.call(&["FUNCTION", "LOAD", hog]), "not enough memory");
}

#[test]
fn deep_recursion_is_an_error() {
    let server = Server::start(&[]);
    let client = &mut server.client();
    let unlimited =
        "local json = cjson.new() json.encode_max_depth(1e9) json.decode_max_depth(1e9)";
    for (script, error) in [
        ("local function f() ('a'):gsub('a', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("cmsgpack.unpack(('\\145'):rep(1e6))", "stack overflow"),
        ("assert(loadstring('return ' .. ('('):rep(1e5)))", "too many syntax levels"),
        (&format!("{unlimited} json.decode(('['):rep(1e6))"), "too many nested"),
        (&format!("{unlimited} local t = {{}} t.t = t json.encode(t)"), "excessive nesting"),
    ] {
        assert_fails(client, script, error);
    }
    let deepest = format!(
        "{unlimited} local t = {{}} t.t = t
        local function f(n)
            if n > 0 then return (('a'):gsub('a', function() return f(n - 1) end)) end
            assert(not pcall(json.encode, t) and not pcall(json.decode, ('{{\"a\":'):rep(1e4)))
            return ('a'):rep(5000):find(('a?'):rep(5000))
        end
        return f(190)"
    );
    assert_eq!(eval(client, &deepest), "1");
}

#[test]
fn generated_scripts_do_not_fill_the_heap() {
    let server = Server::start(&["--script-memory-limit", "1mb"]);
    let client = &mut server.client();
    let loaded = client.call(&["SCRIPT", "LOAD", "return 'kept'"]).text();
    let padding = "x".repeat(2000);
    for number in 0..1000 {
        assert_eq!(eval(client, &format!("local _ = '{number}{padding}' return {number}")), number);
    }
    assert_eq!(client.run(&format!("EVALSHA {loaded} 0")), "kept");
}

#[test]
fn a_script_cannot_forge_a_log_line() {
    let server = Server::start(&[]);
    eval(&mut server.client(), "redis.log(redis.LOG_WARNING, 'first\\nsecond', 3)");
    server.wait_for_log("first\\nsecond 3");
}

#[test]
fn the_clock_is_all_there_is_of_os() {
    let server = Server::start(&[]);
    let script = "local start = os.clock() while os.clock() == start do end
                  assert(os.clock() > start and next(os, 'clock') == nil) return (next(os))";
    assert_eq!(eval(&mut server.client(), script), "clock");
}
