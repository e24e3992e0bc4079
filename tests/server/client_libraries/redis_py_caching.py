"""Uses redis-py's client-side cache against the server on the given loopback port."""

import sys
import time
from typing import Any

import redis
from redis.cache import CacheConfig


def await_value(cached: Any, expected: bytes | None) -> None:
    deadline = time.monotonic() + 60
    while cached.get("key") != expected:
        assert time.monotonic() < deadline, "the cached value stays stale"
        time.sleep(0.005)


def check(cached: Any, writer: Any) -> None:
    writer.set("key", "first")
    assert [cached.get("key") for _ in range(100)] == [b"first"] * 100
    assert writer.info("commandstats")["cmdstat_get"]["calls"] == 1
    writer.set("key", "second")
    await_value(cached, b"second")
    cached.set("key", "own")
    assert cached.get("key") == b"own"
    writer.flushall()
    await_value(cached, None)


if __name__ == "__main__":
    port = int(sys.argv[1])
    check(
        redis.Redis(host="127.0.0.1", port=port, protocol=3, cache_config=CacheConfig()),
        redis.Redis(host="127.0.0.1", port=port),
    )
