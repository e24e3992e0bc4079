"""Whether Ringkeep's costs stay in proportion for many keys, and for one huge value."""

from collections.abc import Callable
from functools import partial

from . import load
from .bench import Bench, Figures, Table, show
from .servers import Product, Server

ELEMENTS = 10_000_000
SAVE_COLUMNS = ["BGSAVE under writes, s", "extra memory, %", "p99 GET, ms", "worst GET, ms", "steal, %"]
SAVE_FIGURES = ["seconds", "extra_percent", "p99_ms", "worst_ms", "stolen_percent"]

#: For each type: how to add the nth element, and a write that lands all over the value.
BIG_VALUES = {
    "hash": (b"HSET big e:%012d value\r\n", "HSET big e:__rand_int__ other"),
    "list": (b"RPUSH big e:%012d\r\n", "LMOVE big big LEFT RIGHT"),
    "set": (b"SADD big e:%012d\r\n", "SMOVE big rest e:__rand_int__"),
    "sorted set": (b"ZADD big 1 e:%012d\r\n", "ZADD big __rand_int__ e:__rand_int__"),
    "stream": (b"XADD big * f e:%012d\r\n", f"XADD big MAXLEN {ELEMENTS} * f v"),
}


def row(
    bench: Bench, name: str, figures: list[str], measure: Callable[[Server], Figures]
) -> list[str]:
    def run(product: Product) -> Figures:
        with Server(product, bench.data, load.NO_SAVES) as server:
            return measure(server)

    [result] = bench.medians([bench.ringkeep()], run)
    return [name, *(show(result[figure]) for figure in figures)]


def many_keys(bench: Bench, keys: int, server: Server) -> Figures:
    load.fill(server, keys)
    key_bytes, save = server.resident_bytes() / keys, server.background_save()
    server.kill()
    server.cache_files()
    figures = {"key_bytes": key_bytes, "save": save, "load": server.start(load.NO_SAVES)}
    return figures | load.watch_save(bench, server, f"-t set -d 100 -r {keys} -c 10 -P 8")[0]


def big_value(bench: Bench, kind: str, server: Server) -> Figures:
    add, write = BIG_VALUES[kind]
    load.pipe(server, ELEMENTS, lambda number: add % number)
    figures = {"megabytes": server.resident_bytes() / 1e6}
    return figures | load.watch_save(bench, server, f"-r {ELEMENTS} -c 10 -P 8 {write}")[0]


def scale_suite(bench: Bench) -> list[Table]:
    table = Table(["keys", "bytes per key", "BGSAVE, s", "RDB load, s", *SAVE_COLUMNS])
    for keys in [load.KEYS, 10 * load.KEYS]:
        figures = ["key_bytes", "save", "load", *SAVE_FIGURES]
        table.rows.append(row(bench, f"{keys:,}", figures, partial(many_keys, bench, keys)))
    return [table]


def big_value_suite(bench: Bench) -> list[Table]:
    table = Table([f"{ELEMENTS:,} elements in one", "MB", *SAVE_COLUMNS])
    for kind in filter(bench.wants, BIG_VALUES):
        table.rows.append(
            row(bench, kind, ["megabytes", *SAVE_FIGURES], partial(big_value, bench, kind))
        )
    return [table]
