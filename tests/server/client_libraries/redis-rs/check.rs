//! Uses redis-rs with its default settings against the server on the given loopback port.

use std::collections::HashMap;

use redis::{Commands, RedisResult, Script};

fn main() -> RedisResult<()> {
    let port = std::env::args().nth(1).expect("usage: redis-rs-check PORT");
    let client = redis::Client::open(format!("redis://127.0.0.1:{port}"))?;
    let mut connection = client.get_connection()?;

    let () = connection.set_ex("binary", b"\0\xff\r\n", 100)?;
    assert_eq!(connection.get::<_, Vec<u8>>("binary")?, b"\0\xff\r\n");
    let () = connection.hset_multiple("hash", &[("a", 1), ("b", 2)])?;
    assert_eq!(connection.hgetall::<_, HashMap<String, i64>>("hash")?["b"], 2);
    let () = connection.zadd("scores", "low", 1.5)?;
    assert_eq!(connection.zscore::<_, _, f64>("scores", "low")?, 1.5);
    assert_eq!(connection.incr::<_, _, i64>("hash", 1).unwrap_err().code(), Some("WRONGTYPE"));

    let (counter,): (i64,) = redis::transaction(&mut connection, &["counter"], |watched, pipe| {
        pipe.set("counter", 40).ignore().incr("counter", 2).query(watched)
    })?;
    assert_eq!(counter, 42);
    let script = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(script.key("counter").arg(8).invoke::<i64>(&mut connection)?, 50);
    assert_eq!(connection.scan::<String>()?.count(), 4);

    let mut listener = client.get_connection()?;
    let mut subscription = listener.as_pubsub();
    subscription.subscribe("news")?;
    assert_eq!(connection.publish::<_, _, i64>("news", "hello")?, 1);
    assert_eq!(subscription.get_message()?.get_payload::<String>()?, "hello");
    Ok(())
}
