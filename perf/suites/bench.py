"""What every suite shares: the contenders, interleaved medians, and tables."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from .servers import Product

INSTALL_PEERS = Path(__file__).resolve().parents[2] / "tests/install-peers"

#: Figures by name, from one run of one product.
Figures = dict[str, float]


@dataclass
class Table:
    header: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def show(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Comparison(Table):
    """Ringkeep's figures beside its peers', with the ratio to the better peer."""

    def __init__(self, products: Sequence[Product]) -> None:
        super().__init__(["case", *(product.name for product in products), "ratio"])
        self.ratios: dict[str, float] = {}

    def add(self, case: str, results: Sequence[Figures], figure: str, *, more_wins: bool) -> None:
        """Products beyond the last of `results` took no part."""
        ours, *peers = (result[figure] for result in results)
        absent = [""] * (len(self.header) - len(results) - 2)
        self.ratios[case] = ours / (max(peers) if more_wins else min(peers))
        self.rows.append([case, *map(show, [ours, *peers]), *absent, f"{self.ratios[case]:.2f}x"])


@dataclass
class Bench:
    binaries: Path
    peers: Path
    out: Path
    data: Path
    rounds: int
    only: str
    #: How often a run is tried while the hypervisor steals time from it.
    attempts: int

    def ringkeep(self, name: str = "Ringkeep", *args: str) -> Product:
        return Product(name, self.binaries / "ringkeep", args)

    def peer(self, name: str, program: str) -> Product:
        """Installs it only if it is missing, so that another build can stand in."""
        if not (self.peers / program).exists():
            environment = os.environ | {"RINGKEEP_PEERS": str(self.peers)}
            subprocess.run([INSTALL_PEERS, program], env=environment, stdout=sys.stderr, check=True)
        return Product(name, self.peers / program)

    def products(self) -> list[Product]:
        redis = self.peer("Redis 8.2", "redis-8.2")
        return [self.ringkeep(), redis, self.peer("Valkey 9.1", "valkey-9.1")]

    def with_rivals(self) -> list[Product]:
        """The fastest servers that are in the peers' folder. Nothing here installs these."""
        ringkeep, redis, valkey = self.products()
        jemalloc, kevy = self.peers / "valkey-9.1-jemalloc", self.peers / "kevy-7.0"
        if jemalloc.exists():
            valkey = Product("Valkey 9.1, jemalloc", jemalloc)
        return [ringkeep, redis, valkey, *([Product("kevy 7.0", kevy)] if kevy.exists() else [])]

    def wants(self, case: str) -> bool:
        return self.only in case

    def medians(
        self, products: Sequence[Product], measure: Callable[[Product], Figures]
    ) -> list[Figures]:
        """Takes turns between the products, so that a slow minute hits them all."""
        rounds = [[measure(product) for product in products] for _ in range(self.rounds)]
        return [
            {name: median(run[name] for run in runs) for name in runs[0]}
            for runs in zip(*rounds, strict=True)
        ]
