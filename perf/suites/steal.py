"""Repeats a run that the hypervisor disturbed, whichever product it measured."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

#: A run is calm if the hypervisor took no more than this share of the machine's time.
CALM_PERCENT = 1.5


def _ticks() -> tuple[int, int]:
    """Stolen time and all time, over all CPUs."""
    times = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return times[7], sum(times)


def calmest(attempts: int, run: Callable[[], T]) -> tuple[T, float]:
    """The first calm run, or else the least disturbed, with the percentage stolen from it."""
    runs: list[tuple[T, float]] = []
    while len(runs) < attempts and all(percent > CALM_PERCENT for _, percent in runs):
        before, result, after = _ticks(), run(), _ticks()
        runs.append((result, 100 * (after[0] - before[0]) / max(after[1] - before[1], 1)))
    return min(runs, key=lambda attempt: attempt[1])
