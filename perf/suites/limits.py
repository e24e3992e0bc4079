"""Whether the limits on memory hold while they are being reached. Sizes are in MiB."""

import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path

from .bench import Bench, Figures, Table, show
from .servers import Product, Server

MB = 1 << 20
#: Read before the harness confines itself to one of them.
CPUS = tuple(sorted(os.sched_getaffinity(0))[:2])
CACHE = "--maxmemory 100mb --maxmemory-policy allkeys-lru"
PUBLISH = "local m = string.rep('m', 2^20) for i = 1, 600 do redis.call('PUBLISH', 'c', m) end"


def encode(*args: str | bytes) -> bytes:
    words = [arg.encode() if isinstance(arg, str) else arg for arg in args]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


def connect(server: Server) -> socket.socket:
    return socket.create_connection(("127.0.0.1", server.port))


def pipe(client: socket.socket, requests: Iterable[bytes]) -> int:
    """Sends the requests while it reads their replies, and returns how many of those were errors."""

    def send() -> None:
        with suppress(ConnectionError):
            for request in chain(requests, [encode("ECHO", "the end")]):
                client.sendall(request)

    sender, errors = threading.Thread(target=send), 0
    sender.start()
    with client.makefile("rb") as replies, suppress(ConnectionError):
        while (line := replies.readline()) not in (b"", b"the end\r\n"):
            errors += line.startswith(b"-")
    sender.join()
    return errors


def msets(keys: int, value_bytes: int) -> Iterator[bytes]:
    pair = b"$11\r\nk:%%09d\r\n$%d\r\n%b\r\n" % (value_bytes, b"v" * value_bytes)
    for first in range(0, keys, 1000):
        yield b"*2001\r\n$4\r\nMSET\r\n" + pair * 1000 % tuple(range(first, first + 1000))


def peak(server: Server) -> Figures:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return {"peak RSS": int(status.split("VmHWM:")[1].split()[0]) / 1024}


def used(server: Server) -> Figures:
    return {"used_memory": int(server.info("memory")["used_memory"]) / MB}


def batches(server: Server) -> Figures:
    pipe(connect(server), msets(3_000_000, 200))
    return used(server) | peak(server)


def lowered(server: Server) -> Figures:
    pipe(connect(server), msets(500_000, 200))
    server.run("CONFIG SET maxmemory 50mb")
    time.sleep(5)
    return used(server)


def pool(server: Server) -> Figures:
    pipe(connect(server), msets(500_000, 120))
    clients = [connect(server) for _ in range(100)]
    for number, client in enumerate(clients):
        pipe(client, [encode("SET", f"large{number}", b"v" * MB), encode("GET", f"large{number}")])
    for client in clients * 30:
        pipe(client, [encode("PING")])
    return {"keys evicted": int(server.info("stats")["evicted_keys"])}


def scripts(server: Server) -> Figures:
    pipe(connect(server), msets(500_000, 200))
    script = "return redis.call('SET', KEYS[1], 'v')"
    evals = [encode("EVAL", script, "1", f"s{number}") for number in range(100)]
    return {"errors": pipe(connect(server), [encode("SET", "large", b"v" * MB), *evals])}


def output(requests: list[bytes], server: Server) -> Figures:
    server.run('CONFIG SET client-output-buffer-limit "normal 32mb 0 0 pubsub 32mb 0 0"')
    with connect(server) as subscriber:
        subscriber.sendall(encode("SUBSCRIBE", "c"))
        subscriber.recv(100)
        pipe(connect(server), [encode("SET", "large", b"v" * MB), *requests])
        return peak(server)


def long_value(server: Server) -> Figures:
    pipe(connect(server), [encode("SET", "k", b"v" * 200 * MB)])
    return peak(server)


def volatile(server: Server) -> Figures:
    client, rounds, count = connect(server), 20, 1000
    pipe(client, msets(3_000_000, 10))
    pipe(client, [encode("SET", f"t{number}", b"v" * 1000, "EX", "9999") for number in range(count)])
    server.run(f"CONFIG SET maxmemory {server.info('memory')['used_memory']}")
    sets = [encode("SET", f"u{n}", b"v" * 1000, "EX", "9999") for n in range(rounds * count)]
    before = server.cpu_seconds()
    errors = pipe(client, sets)
    return {"CPU µs a SET": (server.cpu_seconds() - before) / len(sets) * 1e6, "errors": errors}


def settle(server: Server, seconds: int = 30) -> Figures:
    """Light traffic, timed, while the server gives memory back or expires what is due."""
    worst, deadline = 0.0, time.monotonic() + seconds
    while (started := time.monotonic()) < deadline:
        server.run("SET light traffic")
        worst = max(worst, time.monotonic() - started)
        time.sleep(0.002)
    return used(server) | {"RSS": server.resident_bytes() / MB, "worst SET, ms": worst * 1000}


def delete(share: float, server: Server) -> Figures:
    client, keys = connect(server), 1_300_000
    pipe(client, msets(keys, 200))
    doomed = [f"k:{number:09}" for number in random.Random(1).sample(range(keys), int(share * keys))]
    pipe(client, (encode("DEL", *doomed[at : at + 100]) for at in range(0, len(doomed), 100)))
    return settle(server)


def resize(server: Server) -> Figures:
    client, keys = connect(server), 1_000_000
    pipe(client, msets(keys, 300))
    resized = random.Random(1).sample(range(keys), keys * 9 // 10)
    pipe(client, (encode("SET", f"k:{number:09}", b"w" * 100) for number in resized))
    return settle(server)


def fields_due(server: Server) -> Figures:
    client, due_ms = connect(server), int(time.time() * 1000) + 4000
    for first in range(0, 1_000_000, 1000):
        pairs = (word for number in range(first, first + 1000) for word in (f"f{number}", "v"))
        pipe(client, [encode("HSETEX", "h", "PXAT", str(due_ms), "FIELDS", "1000", *pairs)])
    server.run("HSET h lasting v")
    time.sleep(max(0, due_ms / 1000 - time.time()))
    worst = settle(server, 5)["worst SET, ms"]
    return {"gone": int(server.info("stats")["expired_subkeys"]), "worst SET, ms": worst}


def alike_strings(server: Server) -> Figures:
    client, record = connect(server), b"a" * 150 + b"%06d" + b"b" * 144
    pipe(client, (encode("RPUSH", "jobs", record % number) for number in range(40_000)))
    started = time.monotonic()
    pipe(client, [encode("EVAL", "return #redis.call('LRANGE', 'jobs', 0, -1)", "0")])
    return {"ms": (time.monotonic() - started) * 1000}


EXEC = [encode("MULTI"), *repeat(encode("GET", "large"), 600), encode("EXEC")]
CASES: dict[str, tuple[str, Callable[[Server], Figures]]] = {
    "3,000 MSETs of 1,000 x 200 B, 100 MiB limit": (CACHE, batches),
    "the same with the AOF": (f"{CACHE} --appendonly yes --auto-aof-rewrite-percentage 0", batches),
    "5 s after lowering the limit to 50 MiB": (CACHE, lowered),
    "100 pooled connections with 1 MiB values": (CACHE.replace("100mb", "200mb"), pool),
    "100 scripts after a 1 MiB SET in a full cache": (CACHE, scripts),
    "600 MiB from one MGET": ("", partial(output, [encode("MGET", *repeat("large", 600))])),
    "600 MiB from one EXEC": ("", partial(output, EXEC)),
    "600 MiB from one publishing script": ("", partial(output, [encode("EVAL", PUBLISH, "0")])),
    "one 200 MiB SET": ("", long_value),
    "one 200 MiB SET with the AOF": ("--appendonly yes --auto-aof-rewrite-percentage 0", long_value),
    "volatile-lru, 1,000 TTLs in 3M keys": ("--maxmemory-policy volatile-lru", volatile),
    "30 s after deleting 300 MiB of keys": ("", partial(delete, 1)),
    "30 s after deleting 90% of them at random": ("", partial(delete, 0.9)),
    "30 s after shortening 90% of 1M values": ("", resize),
    "5 s after 1M hash fields fall due": ("", fields_due),
    "a script reads 40,000 similar elements": ("", alike_strings),
}


def run(bench: Bench, case: str, product: Product) -> Figures:
    settings, measure = CASES[case]
    with Server(replace(product, cpus=CPUS), bench.data, ["--save", "", *settings.split()]) as server:
        return measure(server)


def suite(bench: Bench) -> list[Table]:
    products = [bench.ringkeep(), bench.peer("Redis 8.2", "redis-8.2")]
    table = Table(["case", "figure", *(product.name for product in products)])
    for case in filter(bench.wants, CASES):
        results = bench.medians(products, partial(run, bench, case))
        for figure in results[0]:
            table.rows.append([case, figure, *(show(result[figure]) for result in results)])
    return [table]
