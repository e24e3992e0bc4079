"""The suites of perf/compare, by name."""

from collections.abc import Callable

from . import knobs, limits, memory, replication, shape, snapshot, survey, throughput
from .bench import Bench, Table

SUITES: dict[str, Callable[[Bench], list[Table]]] = {
    "set": throughput.set_suite,
    "commands": throughput.command_suite,
    "snapshot": snapshot.suite,
    "replication": replication.suite,
    "memory": memory.suite,
    "scale": shape.scale_suite,
    "big-values": shape.big_value_suite,
    "knobs": knobs.suite,
    "survey": survey.suite,
    "limits": limits.suite,
}
