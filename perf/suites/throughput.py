"""Requests per second with the append-only file on."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean

from . import load, plots
from .bench import Bench, Comparison, Figures, Table
from .servers import Product, Server
from .steal import calmest

SET = "-t set -d 100 -r 1000000"
PIPELINED = "-d 100 -r 1000000 -c 50 -P 32"
MEMTIER = "-d 100 --key-maximum 1000000 --pipeline 32 --distinct-client-seed"


@dataclass(frozen=True)
class Case:
    name: str
    #: Requests for redis-benchmark, seconds for memtier.
    amount: int
    options: str
    policy: str = "everysec"
    tool: Callable[[Server, int, str], Figures] = load.redis_benchmark
    #: Keys that are set beforehand, for reads to find.
    keys: int = 0
    #: Only Redis and Valkey are held against it.
    lua: bool = False

    def measure(self, bench: Bench, product: Product) -> Figures:
        def run() -> Figures:
            with Server(product, bench.data, load.durable(self.policy)) as server:
                load.fill(server, self.keys)
                return self.tool(server, self.amount, self.options)

        return calmest(bench.attempts, run)[0]


JOB_SCRIPT = (
    "local id = redis.call('INCR', 'ids') "
    "redis.call('HSET', 'job:' .. id, 'data', cjson.encode({id = id, name = ARGV[1], tries = 0})) "
    "redis.call('LPUSH', 'waiting', id) redis.call('ZADD', 'due', id, id) "
    "redis.call('XADD', 'events', 'MAXLEN', '~', 1000, '*', 'event', 'added', 'id', id) return id"
)

SET_CASES = [
    Case("everysec, -P 32", 3_000_000, f"{SET} -c 50 -P 32"),
    Case("always, -P 32", 2_000_000, f"{SET} -c 50 -P 32", "always"),
    Case("always, -P 1", 80_000, f"{SET} -c 50", "always"),
    Case("always, one client", 4_000, f"{SET} -c 1", "always"),
    Case("everysec, -P 1", 150_000, f"{SET} -c 50"),
    Case("everysec, 8 clients", 80_000, f"{SET} -c 8"),
    Case("everysec, one client", 20_000, f"{SET} -c 1"),
    Case("GET, one client", 20_000, "-t get -r 1000 -c 1", keys=1000),
    Case("a job-queue script, -P 16", 100_000, f'-c 50 -P 16 EVAL "{JOB_SCRIPT}" 0 mail', lua=True),
]

COMMAND_CASES = [
    Case("GET", 1_000_000, f"-t get {PIPELINED}", keys=1_000_000),
    *(
        Case(name, 1_000_000, f"-t {name.lower()} {PIPELINED}")
        for name in ["INCR", "LPUSH", "HSET", "SADD", "ZADD"]
    ),
    Case("XADD", 1_000_000, f"{PIPELINED} XADD stream * field {'x' * 100}"),
    Case("MSET of 10", 150_000, f"-t mset {PIPELINED}"),
    Case("SET of 4 KB", 100_000, "-t set -d 4096 -r 100000 -c 50 -P 32"),
    Case("SET of 64 KB", 8_000, "-t set -d 65536 -r 5000 -c 50 -P 32"),
    Case("memtier 1:1", 2, f"{MEMTIER} --ratio 1:1", tool=load.memtier),
    Case("memtier 1:10", 2, f"{MEMTIER} --ratio 1:10", tool=load.memtier),
]


def compare(
    bench: Bench, products: Sequence[Product], cases: Sequence[Case], plot: str
) -> tuple[Comparison, Comparison]:
    """Returns the tables of requests per second and of CPU time per request."""
    rates, costs = Comparison(products), Comparison(products)
    rates.header = ["requests per second", *rates.header[1:]]
    costs.header = ["server CPU per request, µs", *costs.header[1:]]
    for case in cases:
        has_tool = case.tool is not load.memtier or shutil.which("memtier_benchmark")
        if has_tool and bench.wants(case.name):
            results = bench.medians(products[:3] if case.lua else products, partial(case.measure, bench))
            rates.add(case.name, results, "rate", more_wins=True)
            costs.add(case.name, results, "cpu_us", more_wins=False)
    title = "Throughput against the best of " + "; ".join(peer.name for peer in products[1:])
    (bench.out / plot).write_text(plots.ratio_bars(title, rates.ratios))
    return rates, costs


def set_suite(bench: Bench) -> list[Table]:
    return list(compare(bench, bench.with_rivals(), SET_CASES, "set.svg"))


def command_suite(bench: Bench) -> list[Table]:
    rates, costs = compare(bench, bench.products(), COMMAND_CASES, "commands.svg")
    if rates.ratios:
        rates.rows.append(
            ["geometric mean", "", "", "", f"{geometric_mean(rates.ratios.values()):.2f}x"]
        )
    return [rates, costs]
