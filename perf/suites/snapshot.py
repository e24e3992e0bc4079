"""Memory, saving and loading, for five million keys."""

from dataclasses import replace

from . import load, plots
from .bench import Bench, Comparison, Figures, Table, show
from .servers import Product, Server

OVERWRITES = f"-t set -d {load.VALUE_BYTES} -r {load.KEYS} -c 10 -P 8"
SATURATION = "-t set -d 100 -r 1000000 -c 50 -P 32"

ROWS = {
    "key_bytes": "memory per key, bytes",
    "save": "BGSAVE, s",
    "load": "RDB load, s",
    "replay": "AOF replay, s",
    "seconds": "BGSAVE under overwrites, s",
    "extra_percent": "its extra memory, %",
    "p99_ms": "its p99 GET, ms",
    "worst_ms": "its worst GET, ms",
    "saturated_extra_percent": "extra memory under -c 50 -P 32, %",
}


def measure(bench: Bench, product: Product, timelines: dict[str, load.Timeline]) -> Figures:
    logged = [*load.NO_SAVES, *load.durable("everysec"), "--auto-aof-rewrite-percentage", "0"]
    figures: Figures = {}
    with Server(product, bench.data, logged) as server:
        empty_bytes = server.resident_bytes()
        load.fill(server)
        server.kill()
        server.cache_files()
        figures["replay"] = server.start(logged)
        figures["key_bytes"] = (server.resident_bytes() - empty_bytes) / load.KEYS
        figures["save"] = server.background_save()
        server.kill()
        server.cache_files()
        figures["load"] = server.start(load.NO_SAVES)
        if int(server.run("DBSIZE")) != load.KEYS:
            raise RuntimeError(f"{product.name} lost keys")
        watched, timelines[product.name] = load.watch_save(bench, server, OVERWRITES)
        server.kill()
        server.start(load.NO_SAVES)
        saturated, _ = load.watch_save(replace(bench, attempts=1), server, SATURATION)
    return figures | watched | {"saturated_extra_percent": saturated["extra_percent"]}


def suite(bench: Bench) -> list[Table]:
    products, fork = bench.products(), bench.ringkeep("Ringkeep, fork", "--snapshot-method", "fork")
    timelines: dict[str, load.Timeline] = {}
    *results, forked = bench.medians([*products, fork], lambda one: measure(bench, one, timelines))
    table = Comparison(products)
    table.header = [*table.header, fork.name]
    for figure, name in ROWS.items():
        table.add(name, results, figure, more_wins=False)
        table.rows[-1] = [*table.rows[-1], show(forked[figure])]
    stolen = (show(figures["stolen_percent"]) for figures in results)
    table.rows.append(["steal time during the probe, %", *stolen, "", show(forked["stolen_percent"])])
    latency = {name: timeline.latency_ms for name, timeline in timelines.items()}
    memory = {name: timeline.extra_memory_percent for name, timeline in timelines.items()}
    panels = {"Worst GET in each 50 ms (ms)": latency, "Extra memory (% of the data set)": memory}
    (bench.out / "bgsave.svg").write_text(plots.over_time("Seconds since BGSAVE", panels))
    return [table]
