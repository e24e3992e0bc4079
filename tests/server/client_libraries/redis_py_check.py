"""Uses redis-py with its default settings against the server on the given loopback port."""

import sys
from typing import Any

import redis


def check_data(client: Any) -> None:
    assert client.set("binary", b"\0\xff\r\n", ex=100)
    assert client.get("binary") == b"\0\xff\r\n"
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("hash") == {b"a": b"1", b"b": b"2"}
    assert client.zadd("scores", {"low": 1.5, "high": float("inf")}) == 2
    assert client.zscore("scores", "high") == float("inf")
    entry = client.xadd("stream", {"field": "value"})
    assert client.xrange("stream") == [(entry, {b"field": b"value"})]
    assert sorted(client.scan_iter()) == [b"binary", b"hash", b"scores", b"stream"]
    assert client.info()["db0"]["keys"] == 4


def check_transactions_and_scripts(client: Any) -> None:
    assert client.pipeline().set("counter", 40).incrby("counter", 2).execute() == [True, 42]
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert add(keys=["counter"], args=[8]) == 50
    with client.lock("lock", timeout=100):
        assert not client.lock("lock").acquire(blocking=False)
    assert not client.exists("lock")


def check_messages(client: Any) -> None:
    with client.pubsub() as subscription:
        subscription.subscribe("news")
        assert subscription.get_message(timeout=60)["type"] == "subscribe"
        assert client.publish("news", "hello") == 1
        assert subscription.get_message(timeout=60)["data"] == b"hello"
    assert client.blpop("empty", timeout=0.05) is None


if __name__ == "__main__":
    connected = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
    check_data(connected)
    check_transactions_and_scripts(connected)
    check_messages(connected)
