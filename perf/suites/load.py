"""Data sets, load generators and the latency probe."""

import csv
import json
import os
import random
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from .bench import Bench, Figures
from .servers import Server
from .steal import calmest

KEYS = 5_000_000
VALUE_BYTES = 100
NO_SAVES = ("--save", "")
PROBES_PER_SECOND = 2000
#: How long a save is watched before it starts and after it ends.
MARGIN_SECONDS = 0.5
WORDS = (
    "the order was placed by a customer with an account and shipped from our warehouse to their "
    "address after payment session user status pending complete created updated item price total"
)


def durable(policy: str) -> list[str]:
    return ["--appendonly", "yes", "--appendfsync", policy]


@cache
def values() -> list[bytes]:
    """Random bytes and text by turns. Each value is compressed alone, so repeats do not help."""
    source, words = random.Random(1), WORDS.encode().split()
    return [
        b" ".join(source.choices(words, k=50))[:VALUE_BYTES]
        if number % 2
        else source.randbytes(VALUE_BYTES)
        for number in range(1 << 16)
    ]


def pipe(server: Server, count: int, command: Callable[[int], bytes]) -> None:
    """Sends `command(n)` for each n below `count`."""
    tool = [*server.tool("redis-cli"), "--pipe"]
    with subprocess.Popen(tool, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as client:
        assert client.stdin
        for start in range(0, count, 1000):
            client.stdin.write(b"".join(map(command, range(start, min(start + 1000, count)))))
    if client.returncode != 0:
        raise RuntimeError(f"{server.product.name} refused part of the data set")


def fill(server: Server, keys: int = KEYS) -> None:
    """Sets the 16-byte keys that `redis-benchmark -r` uses."""
    form, pool = b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$100\r\n%b\r\n", values()
    pipe(server, keys, lambda number: form % (number, pool[number & 0xFFFF]))


def redis_benchmark(server: Server, requests: int, options: str) -> Figures:
    command = [*server.tool("redis-benchmark"), "--csv", "-n", str(requests), *shlex.split(options)]
    cpu_before = server.cpu_seconds()
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rate = float(list(csv.reader(report.splitlines()))[-1][1])
    return {"rate": rate, "cpu_us": (server.cpu_seconds() - cpu_before) / requests * 1e6}


def memtier(server: Server, seconds: int, options: str) -> Figures:
    """Counts at the server: after a short run, memtier's own rate can be twice the true one."""

    def served() -> int:
        return int(server.info("stats")["total_commands_processed"])

    fixed = f"-s 127.0.0.1 -p {server.port} -t 1 -c 50 --test-time {seconds} --hide-histogram"
    served_before, cpu_before = served(), server.cpu_seconds()
    command = ["memtier_benchmark", *fixed.split(), *options.split()]
    subprocess.run(command, capture_output=True, check=True)
    cpu_us, requests = (server.cpu_seconds() - cpu_before) * 1e6, served() - served_before
    return {"rate": requests / seconds, "cpu_us": cpu_us / requests}


@contextmanager
def background_load(server: Server, options: str) -> Iterator[None]:
    command = [*server.tool("redis-benchmark"), "-q", "-n", "1000000000", *options.split()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
        try:
            yield
            if load.poll() is not None:
                raise RuntimeError(f"the load on {server.product.name} ended early")
        finally:
            load.kill()


def anonymous_bytes() -> int:
    """Of the whole machine: the one cheap figure that counts a forked child's pages once."""
    lines = Path("/proc/meminfo").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("AnonPages"))


@dataclass
class Timeline:
    """Points in seconds since BGSAVE was sent."""

    latency_ms: list[tuple[float, float]] = field(default_factory=list)
    extra_memory_percent: list[tuple[float, float]] = field(default_factory=list)


def watch_save(bench: Bench, server: Server, load: str) -> tuple[Figures, Timeline]:
    """Saves under `load`, while a probe sends GETs at a fixed rate and memory is sampled."""
    runs: list[tuple[Figures, Timeline]] = []

    def run() -> tuple[Figures, Timeline]:
        runs.append(_watch_save(bench, server, load))
        return runs[-1]

    (figures, timeline), stolen = calmest(bench.attempts, run)
    # A later attempt reuses memory that the first one had to take.
    first_figures, first_timeline = runs[0]
    figures |= {"stolen_percent": stolen, "extra_percent": first_figures["extra_percent"]}
    return figures, Timeline(timeline.latency_ms, first_timeline.extra_memory_percent)


def _watch_save(bench: Bench, server: Server, load: str) -> tuple[Figures, Timeline]:
    timeline, data_bytes = Timeline(), server.resident_bytes()
    command = [str(bench.binaries / "examples/probe"), str(server.port), str(PROBES_PER_SECOND)]
    with (
        background_load(server, load),
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        ) as probe,
    ):
        assert probe.stdin and probe.stdout
        # Sharing a core with the load must not delay the probe. It takes root to say so.
        with suppress(PermissionError):
            os.sched_setscheduler(probe.pid, os.SCHED_FIFO, os.sched_param(1))
        time.sleep(MARGIN_SECONDS)
        baseline, started = anonymous_bytes(), time.time()

        def sample() -> None:
            extra_percent = (anonymous_bytes() - baseline) / data_bytes * 100
            timeline.extra_memory_percent.append((time.time() - started, extra_percent))

        probe.stdin.write(b"start\n")
        seconds = server.background_save(sample)
        probe.stdin.write(b"stop\n")
        time.sleep(MARGIN_SECONDS)
        sample()
        probe.stdin.close()
        report = json.load(probe.stdout)
    timeline.latency_ms = [(at - started, worst_us / 1000) for at, worst_us in report["windows"]]
    figures = {
        "seconds": seconds,
        "extra_percent": max(percent for _, percent in timeline.extra_memory_percent),
        "p99_ms": report["p99_us"] / 1000,
        "worst_ms": report["worst_us"] / 1000,
    }
    return figures, timeline
