#!/usr/bin/env python3
"""Reduces the `perf script` output that perf/profile pipes in: `cpu`, `off-cpu`, or `ring PID`."""

import re
import sys
from collections import Counter, defaultdict

SWITCH = re.compile(r"\s*(.+?)\s+(\d+)\s+([\d.]+): +(?:sched:sched_switch|PERF_RECORD_SWITCH (.*))")
RING = re.compile(r"\s*(\d+)\s+([\d.]+): +io_uring:io_uring_(\w+): ring \S+ req (\S+),(.*)")
SCHEDULER_FRAMES = ("perf_trace", "__traceiter", "__schedule", "schedule")


def cpu() -> None:
    """Prints folded stacks with their numbers of samples."""
    totals: Counter[str] = Counter()
    for sample in sys.stdin.read().strip().split("\n\n"):
        thread, *frames = sample.splitlines()
        names = [frame.split(maxsplit=1)[-1].replace(";", ",") for frame in frames]
        totals[";".join([thread.strip(), *reversed(names)])] += 1
    for folded, samples in totals.items():
        print(folded, samples)


def off_cpu() -> None:
    """Prints folded stacks with the microseconds that threads spent switched out in them."""
    left: dict[str, tuple[str, float, list[str]]] = {}
    totals: Counter[str] = Counter()
    summary: Counter[str] = Counter()
    frames: list[str] = []
    for line in sys.stdin:
        if not (event := SWITCH.match(line)):
            frames += [
                name for name in line.split(maxsplit=1)[1:] if not name.startswith(SCHEDULER_FRAMES)
            ]
            continue
        thread, tid, time, direction = event.groups()
        if direction is None:
            frames = []
            left[tid] = (thread, float(time), frames)
        elif "preempt" in direction:
            frames.insert(0, "(ready, but the core was taken)")
        elif direction.startswith("IN") and tid in left:
            thread, since, stack = left.pop(tid)
            names, waited_us = [name.strip() for name in stack], round((float(time) - since) * 1e6)
            totals[";".join([thread, *reversed(names)])] += waited_us
            summary[f"{thread}: {' < '.join(names[:2])}"] += waited_us
    for folded, waited_us in totals.items():
        print(folded, waited_us)
    for place, waited_us in summary.most_common(12):
        print(f"{waited_us / 1000:9.1f} ms  {place}", file=sys.stderr)


def ring(pid: str) -> None:
    """A multishot operation counts up to its first completion."""
    submitted: dict[str, tuple[str, float]] = {}
    latencies_us: defaultdict[str, list[float]] = defaultdict(list)
    for event in filter(None, map(RING.match, sys.stdin)):
        process, time, kind, request, details = event.groups()
        if kind == "submit_req" and process == pid:
            submitted[request] = (details.split("opcode ")[1].split(",")[0], float(time))
        elif kind == "complete" and request in submitted:
            operation, since = submitted.pop(request)
            latencies_us[operation].append((float(time) - since) * 1e6)
    print(f"{'operation':<14}{'count':>9}{'p50 µs':>10}{'p99 µs':>10}{'worst µs':>10}")
    for operation, values in sorted(latencies_us.items()):
        values.sort()
        figures = (values[int((len(values) - 1) * share)] for share in (0.5, 0.99, 1))
        print(
            f"{operation:<14}{len(values):>9}" + "".join(f"{figure:>10.0f}" for figure in figures)
        )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["cpu"]:
            cpu()
        case ["off-cpu"]:
            off_cpu()
        case ["ring", server_pid]:
            ring(server_pid)
        case _:
            sys.exit(__doc__)
