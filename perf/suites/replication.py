"""A full sync, and what one replica costs its primary. The replica shares the load's core."""

import time
from dataclasses import replace
from statistics import median

from . import load
from .bench import Bench, Comparison, Figures, Table
from .servers import LOAD_CPU, Product, Server, wait_until
from .throughput import SET_CASES

#: Without this the peers wait five seconds for more replicas, and drop one that falls behind.
SETTINGS = ["--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0"]
#: Short runs without and with a replica, back to back, since a machine's speed drifts.
PAIRS = 5


def attach(replica: Server, primary: Server) -> float:
    """Returns the seconds until the replica was in sync."""
    started = time.monotonic()
    replica.run(f"REPLICAOF 127.0.0.1 {primary.port}")
    wait_until("it syncs", lambda: replica.info("replication")["master_link_status"] == "up", 0.02)
    return time.monotonic() - started


def cpu_us(server: Server) -> float:
    return load.redis_benchmark(server, 1_000_000, SET_CASES[0].options)["cpu_us"]


def measure(bench: Bench, product: Product) -> Figures:
    beside, case = replace(product, cpus=(LOAD_CPU,)), SET_CASES[0]
    with (
        Server(product, bench.data, [*load.NO_SAVES, *SETTINGS]) as primary,
        Server(beside, bench.data, load.NO_SAVES) as replica,
    ):
        load.fill(primary)
        sync_seconds = attach(replica, primary)
        if int(replica.run("DBSIZE")) != load.KEYS:
            raise RuntimeError(f"the replica of {product.name} lacks keys")
    logged = [*load.durable(case.policy), *SETTINGS]
    with (
        Server(product, bench.data, logged) as alone,
        Server(product, bench.data, logged) as primary,
        Server(beside, bench.data, load.NO_SAVES) as replica,
    ):
        attach(replica, primary)
        pairs = [(cpu_us(alone), cpu_us(primary)) for _ in range(PAIRS)]
    return {
        "sync": sync_seconds,
        "rate": median(1e6 / attached for _, attached in pairs),
        "kept": median(unattached / attached * 100 for unattached, attached in pairs),
    }


def suite(bench: Bench) -> list[Table]:
    table = Comparison(bench.products())
    results = bench.medians(bench.products(), lambda product: measure(bench, product))
    table.add("full sync of 5M keys, s", results, "sync", more_wins=False)
    table.add("SETs per primary CPU second, one replica", results, "rate", more_wins=True)
    table.add("the same, % of that without a replica", results, "kept", more_wins=True)
    return [table]
