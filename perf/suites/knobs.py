"""Ringkeep against itself, with one setting changed at a time."""

from dataclasses import replace
from functools import partial

from .bench import Bench, Table, show
from .servers import LOAD_CPU, SERVER_CPU
from .throughput import SET_CASES


def suite(bench: Bench) -> list[Table]:
    both_cores = (SERVER_CPU, LOAD_CPU)
    variants = [
        bench.ringkeep("io-backend epoll", "--io-backend", "epoll"),
        replace(bench.ringkeep("threads 2, sharing the load's core"), cpus=both_cores),
        replace(bench.ringkeep("the same, pin-threads no", "--pin-threads", "no"), cpus=both_cores),
        replace(bench.ringkeep("threads 1 on two cores", "--threads", "1"), cpus=both_cores),
        replace(bench.ringkeep("no huge pages"), launcher=("env", "MIMALLOC_ALLOW_THP=0")),
        replace(
            bench.ringkeep("memlock 64 KiB"),
            launcher=("prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock"),
        ),
    ]
    products = [bench.ringkeep("defaults"), *(one for one in variants if bench.wants(one.name))]
    columns = [bench.medians(products, partial(case.measure, bench)) for case in SET_CASES]
    table = Table(["setting", *(case.name for case in SET_CASES)])
    table.rows.append(
        ["defaults, requests per second", *(show(column[0]["rate"]) for column in columns)]
    )
    for index, product in enumerate(products[1:], 1):
        ratios = (column[index]["rate"] / column[0]["rate"] for column in columns)
        table.rows.append([product.name, *(f"{ratio:.2f}x" for ratio in ratios)])
    return [table]
