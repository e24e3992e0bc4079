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

    def measure(self, bench: Bench, product: Product) -> Figures:
        def run() -> Figures:
            with Server(product, bench.data, load.durable(self.policy)) as server:
                load.fill(server, self.keys)
                return self.tool(server, self.amount, self.options)

        return calmest(bench.attempts, run)[0]


SET_CASES = [
    Case("everysec, -P 32", 3_000_000, f"{SET} -c 50 -P 32"),
    Case("always, -P 32", 2_000_000, f"{SET} -c 50 -P 32", "always"),
    Case("always, -P 1", 80_000, f"{SET} -c 50", "always"),
    Case("always, one client", 4_000, f"{SET} -c 1", "always"),
    Case("everysec, -P 1", 150_000, f"{SET} -c 50"),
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


def compare(bench: Bench, cases: Sequence[Case], plot: str) -> tuple[Comparison, Comparison]:
    """Returns the tables of requests per second and of CPU time per request."""
    products = bench.products()
    rates, costs = Comparison(products), Comparison(products)
    rates.header = ["requests per second", *rates.header[1:]]
    costs.header = ["server CPU per request, µs", *costs.header[1:]]
    for case in cases:
        has_tool = case.tool is not load.memtier or shutil.which("memtier_benchmark")
        if has_tool and bench.wants(case.name):
            results = bench.medians(products, partial(case.measure, bench))
            rates.add(case.name, results, "rate", more_wins=True)
            costs.add(case.name, results, "cpu_us", more_wins=False)
    title = "Throughput against the better of Redis 8.2 and Valkey 9.1"
    (bench.out / plot).write_text(plots.ratio_bars(title, rates.ratios))
    return rates, costs


def set_suite(bench: Bench) -> list[Table]:
    return list(compare(bench, SET_CASES, "set.svg"))


def command_suite(bench: Bench) -> list[Table]:
    rates, costs = compare(bench, COMMAND_CASES, "commands.svg")
    if rates.ratios:
        rates.rows.append(
            ["geometric mean", "", "", "", f"{geometric_mean(rates.ratios.values()):.2f}x"]
        )
    return [rates, costs]
