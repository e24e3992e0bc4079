"""Ringkeep against itself, with one setting changed at a time."""

from contextlib import ExitStack
from dataclasses import replace

from . import load
from .bench import Bench, Figures, Table, show
from .servers import LOAD_CPU, SERVER_CPU, Product, Server, wait_until
from .throughput import SET, Case

CASES = [
    Case("everysec, -P 32", 600_000, f"{SET} -c 50 -P 32"),
    Case("everysec, -P 1", 50_000, f"{SET} -c 50"),
    Case("always, -P 1", 25_000, f"{SET} -c 50", "always"),
    Case("always, one client", 1_500, f"{SET} -c 1", "always"),
]


def column(bench: Bench, products: list[Product], case: Case) -> list[Figures]:
    """Short runs on servers that stay up, since these effects are smaller than a machine's drift."""

    def measure(product: Product) -> Figures:
        server = servers[product]
        figures = load.redis_benchmark(server, case.amount, case.options)
        wait_until(
            "it is idle", lambda: server.info("persistence")["aof_rewrite_in_progress"] == "0"
        )
        return figures

    with ExitStack() as stack:
        servers = {
            product: stack.enter_context(Server(product, bench.data, load.durable(case.policy)))
            for product in products
        }
        return bench.medians(products, measure)


def suite(bench: Bench) -> list[Table]:
    both_cores = (SERVER_CPU, LOAD_CPU)
    variants = [
        bench.ringkeep("busy-poll-usec 0", "--busy-poll-usec", "0"),
        bench.ringkeep("gather-usec 0", "--gather-usec", "0"),
        bench.ringkeep("io-backend epoll", "--io-backend", "epoll"),
        replace(bench.ringkeep("threads 2, sharing the load's core"), cpus=both_cores),
        replace(bench.ringkeep("the same, pin-threads no", "--pin-threads", "no"), cpus=both_cores),
        replace(bench.ringkeep("threads 1 on two cores", "--threads", "1"), cpus=both_cores),
        bench.ringkeep("huge-pages yes", "--huge-pages", "yes"),
        replace(
            bench.ringkeep("memlock 64 KiB"),
            launcher=("prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock"),
        ),
    ]
    products = [bench.ringkeep("defaults"), *(one for one in variants if bench.wants(one.name))]
    columns = [column(bench, products, case) for case in CASES]
    table = Table(["setting", *(case.name for case in CASES)])
    table.rows.append(
        ["defaults, requests per second", *(show(results[0]["rate"]) for results in columns)]
    )
    for index, product in enumerate(products[1:], 1):
        ratios = (results[index]["rate"] / results[0]["rate"] for results in columns)
        table.rows.append([product.name, *(f"{ratio:.2f}x" for ratio in ratios)])
    return [table]
