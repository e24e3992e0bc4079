//! Which scripts CLIENT PAUSE WRITE holds.

use crate::conversation::converse;
use crate::support::{Server, encode, wait_until};

const READER: &str = "#!lua flags=no-writes\nreturn redis.call('GET', 'k')";
const LIBRARY: &str = "#!lua name=pair
    redis.register_function{function_name='reads', flags={'no-writes'}, callback=function() return 1 end}
    redis.register_function('writes', function() return redis.call('INCR', 'k') end)";

#[test]
fn only_scripts_that_may_write_wait() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.ok("SET k 1");
    assert_eq!(client.call(&["FUNCTION", "LOAD", LIBRARY]), "pair");
    client.ok("CLIENT PAUSE 600000 WRITE");

    let held: [&[&[&str]]; 3] = [
        &[&["FCALL", "writes", "0"]],
        &[&["EVAL", "return redis.call('INCR', 'k')", "0"]],
        &[&["MULTI"], &["FCALL", "reads", "0"], &["FCALL", "writes", "0"], &["EXEC"]],
    ];
    let _writers = held.map(|commands| {
        let mut writer = server.client();
        writer.send_raw(&commands.iter().flat_map(|command| encode(command)).collect::<Vec<_>>());
        writer
    });
    assert_eq!(client.call(&["EVAL", READER, "0"]), "1");
    let digest = sha1_smol::Sha1::from(READER).digest();
    converse(
        &mut client,
        &format!(
            "EVALSHA {digest} 0 => 1
             FCALL reads 0 => 1
             MULTI
             FCALL reads 0
             EVALSHA {digest} 0
             EXEC => [1, 1]
             CLIENT UNPAUSE"
        ),
    );
    wait_until("the writers go on", || client.run("GET k") == "4");
}
