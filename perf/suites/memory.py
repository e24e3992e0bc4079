"""Resident bytes for many shapes of data, as commands build them and as a dump restores them."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

from . import load
from .bench import Bench, Comparison, Figures, Table
from .servers import Product, Server

#: This many keys grow side by side, as those of concurrent clients would.
INTERLEAVED_KEYS = 100
#: An empty server has yet to fill its buffers and its free lists, which takes a few megabytes.
WARM_UP_KEYS = 100_000


def scattered(number: int, digits: int) -> int:
    """Has that many digits, and differs for each of 9 * 10**(digits - 1) neighbouring numbers."""
    least = int(10 ** (digits - 1))
    return least + number * 2_654_435_761 % (9 * least)


@dataclass(frozen=True)
class Shape:
    name: str
    keys: int
    elements: int
    #: An inline command without its key, from the element's number and a number for all keys.
    command: Callable[[int, int], str]

    def write(self, path: Path) -> None:
        with path.open("w") as file:
            for first in range(0, self.keys, INTERLEAVED_KEYS):
                keys = range(first, min(first + INTERLEAVED_KEYS, self.keys))
                for element in range(self.elements):
                    for key in keys:
                        name, rest = self.command(element, key * self.elements + element).split(
                            " ", 1
                        )
                        file.write(f"{name} key:{key:012} {rest}\r\n")

    def units(self) -> int:
        """Figures are for each key, or for each element of a lone key."""
        return self.keys if self.keys > 1 else self.elements


def entry_id(element: int) -> str:
    return f"{1_700_000_000_000 + element // 3}-{element % 3}"


def event(element: int, number: int) -> str:
    return f"XADD {entry_id(element)} user {scattered(number, 6)} action view-{number % 1000}"


SHAPES = [
    Shape("counter", 1_000_000, 1, lambda _, n: f"SET {scattered(n, 6)}"),
    Shape("string of 100 B, with a TTL", 300_000, 1, lambda _, n: f"SET v{n:099} EX 99999"),
    Shape("string of 1,000 B", 60_000, 1, lambda _, n: f"SET v{n:0999}"),
    Shape("string of 4 KiB", 20_000, 1, lambda _, n: f"SET v{n:04095}"),
    Shape("list of 5 short items", 500_000, 5, lambda _, n: f"RPUSH item:{scattered(n, 4)}"),
    Shape("list of 200 integers", 15_000, 200, lambda _, n: f"LPUSH {scattered(n, 8)}"),
    Shape("one list, per 14 B item", 1, 2_000_000, lambda e, _: f"RPUSH e:{e:012}"),
    Shape("set of 20 integers", 300_000, 20, lambda _, n: f"SADD {scattered(n, 6)}"),
    Shape("set of 10 short members", 300_000, 10, lambda _, n: f"SADD tag:{scattered(n, 4)}"),
    Shape("one set, per 14 B member", 1, 2_000_000, lambda e, _: f"SADD e:{e:012}"),
    Shape(
        "hash of 8 short fields", 300_000, 8, lambda e, n: f"HSET field:{e} value:{scattered(n, 6)}"
    ),
    Shape("hash of 300 fields", 5_000, 300, lambda e, n: f"HSET field:{e} value:{scattered(n, 6)}"),
    Shape(
        "one hash, per field", 1, 1_000_000, lambda e, n: f"HSET e:{e:012} value:{scattered(n, 6)}"
    ),
    Shape(
        "sorted set of 10 short members",
        300_000,
        10,
        lambda _, n: f"ZADD {scattered(n, 4)} m:{scattered(n, 5)}",
    ),
    Shape(
        "sorted set of 100 members",
        15_000,
        100,
        lambda _, n: f"ZADD {scattered(n, 10)} user:{scattered(n, 6)}",
    ),
    Shape(
        "one sorted set, per member", 1, 700_000, lambda e, n: f"ZADD {scattered(n, 7)} e:{e:012}"
    ),
    Shape("stream of 10 entries", 60_000, 10, event),
    Shape("one stream, per entry", 1, 2_000_000, event),
]


def warm_up(server: Server) -> None:
    load.pipe(server, WARM_UP_KEYS, lambda _: b"SET warm up\r\n")
    server.run("DEL warm")


def settled_bytes(server: Server) -> int:
    """Without the empty pages that each server would give back in a few seconds."""
    server.run("MEMORY PURGE")
    return server.resident_bytes()


def measure(bench: Bench, shape: Shape, commands: Path, product: Product) -> Figures:
    with Server(product, bench.data, load.NO_SAVES) as server:
        warm_up(server)
        empty_bytes = settled_bytes(server)
        with commands.open("rb") as file:
            pipe = [*server.tool("redis-cli"), "--pipe"]
            subprocess.run(pipe, stdin=file, stdout=subprocess.DEVNULL, check=True)
        figures = {"built": settled_bytes(server)}
        server.run("SAVE")
        server.kill()
        server.start(load.NO_SAVES)
        if int(server.run("DBSIZE")) != shape.keys:
            raise RuntimeError(f"{product.name} lost keys")
        warm_up(server)
        figures["loaded"] = settled_bytes(server)
    return {name: (resident - empty_bytes) / shape.units() for name, resident in figures.items()}


def suite(bench: Bench) -> list[Table]:
    """Each figure is one run: sizes do not vary as times do."""
    products = bench.products()
    built, loaded = Comparison(products), Comparison(products)
    for shape in (shape for shape in SHAPES if bench.wants(shape.name)):
        print(shape.name, file=sys.stderr)
        with TemporaryDirectory(dir=bench.data) as folder:
            commands = Path(folder) / "commands"
            shape.write(commands)
            results = list(map(partial(measure, bench, shape, commands), products))
        built.add(shape.name, results, "built", more_wins=False)
        loaded.add(shape.name, results, "loaded", more_wins=False)
    if not built.rows:
        return []
    table = Table(
        [
            "bytes, built by commands",
            *built.header[1:],
            "loaded: " + loaded.header[1],
            *loaded.header[2:],
        ]
    )
    table.rows = [[*one, *other[1:]] for one, other in zip(built.rows, loaded.rows, strict=True)]
    means = [f"{geometric_mean(part.ratios.values()):.2f}x" for part in (built, loaded)]
    blanks = [""] * len(products)
    table.rows.append(["geometric mean", *blanks, means[0], *blanks, means[1]])
    return [table]
