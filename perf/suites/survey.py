"""The server's CPU time for a call of every data command, at two sizes, against Redis."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from statistics import geometric_mean, median

from . import load
from .bench import Bench, Table, show
from .servers import LOAD_CPU, Server
from .survey_batch import Batch, Wire
from .survey_cases import CASES, LEFT_OUT, Case
from .survey_data import SIZES, Size, encode, fixtures

RATIO_MAX = 1.5
CALLS_MIN, CALLS_MAX, GROWTH = 4, 2048, 8
#: A batch grows until it takes both servers this much CPU time, or as long with its preparation.
CPU_SECONDS_ENOUGH, WALL_SECONDS_ENOUGH = 0.008, 0.03
DATA_CATEGORIES = "keyspace string bitmap hyperloglog list set sortedset geo hash stream"

#: A case, a size, and each server's microseconds for a call.
Result = tuple[str, str, float, float]


def check_complete(wire: Wire) -> None:
    listed = set()
    for category in DATA_CATEGORIES.split():
        reply = wire.exchange(encode("COMMAND", "LIST", "FILTERBY", "ACLCAT", category))
        listed |= set(re.findall(r"\$\d+\r\n(\S+)", reply.decode()))
    # A container such as OBJECT is covered through its subcommands.
    listed -= {name.split("|")[0] for name in listed if "|" in name}
    covered = set(LEFT_OUT).union(*(case.names() for case in CASES))
    if missing := sorted(name for name in listed - covered if not name.endswith("|help")):
        raise RuntimeError(f"the survey has no case for {', '.join(missing)}")


def measure(
    bench: Bench, wires: Sequence[Wire], case: Case, size: Size, words: dict[str, str]
) -> list[float]:
    calls, calls_max = CALLS_MIN, case.calls_max or CALLS_MAX
    # What any batch takes, such as for copying a large key, is no reason to make few calls.
    fixed_seconds = None
    while True:
        batch = Batch(case, size, calls, words)
        if calls == calls_max:
            break
        runs = [batch.run(wire) for wire in wires]
        cpu, wall = sum(run.cpu for run in runs), sum(run.wall for run in runs)
        fixed_seconds = fixed_seconds or wall - cpu
        if cpu > CPU_SECONDS_ENOUGH or wall - fixed_seconds > WALL_SECONDS_ENOUGH:
            break
        calls = min(GROWTH * calls, calls_max)
    rounds = [[batch.run(wire).cpu for wire in wires] for _ in range(bench.rounds)]
    for wire in wires:
        wire.check_no_errors(case.calls)
    # A disturbance only ever adds time.
    return [1e6 * min(seconds) / calls for seconds in zip(*rounds, strict=True)]


def survey(bench: Bench, size: Size) -> list[Result]:
    redis = bench.peer("Redis 8.2", "redis-8.2")
    with ExitStack() as stack:
        *servers, migration_target = (
            stack.enter_context(Server(product, bench.data, load.NO_SAVES))
            for product in [bench.ringkeep(), redis, replace(redis, cpus=(LOAD_CPU,))]
        )
        wires = [Wire(server) for server in servers]
        check_complete(wires[0])
        data = fixtures(size)
        for wire in wires:
            stack.callback(wire.socket.close)
            wire.exchange(data)
            wire.check_no_errors("the fixtures")
        words = size.words() | {"port": str(migration_target.port)}
        for name in ["str", "hash", "zset"]:
            dump = wires[0].exchange(encode("DUMP", name)).split(b"\r\n", 1)[1][:-2]
            words[f"{name}_dump"] = dump.decode("latin-1")
        results = []
        for case in CASES:
            if bench.wants(case.calls):
                ours, theirs = measure(bench, wires, case, size, words)
                results.append((case.calls, size.name, ours, theirs))
        return results


def suite(bench: Bench) -> list[Table]:
    summary = Table(["size", "cases", "geometric mean", "median", "over 1x", f"over {RATIO_MAX}x"])
    details = Table(["µs of CPU per call", "size", "Ringkeep", "Redis 8.2", "ratio"])
    results: list[Result] = []
    for size in SIZES:
        found = survey(bench, size)
        if ratios := [ours / theirs for *_, ours, theirs in found]:
            means = [f"{mean(ratios):.2f}x" for mean in (geometric_mean, median)]
            losses = [str(sum(ratio > limit for ratio in ratios)) for limit in (1, RATIO_MAX)]
            summary.rows.append([size.name, str(len(ratios)), *means, *losses])
        results += found
    for calls, size_name, ours, theirs in sorted(results, key=lambda row: row[3] / row[2]):
        ratio = f"{ours / theirs:.2f}x"
        details.rows.append([f"`{calls}`", size_name, show(ours), show(theirs), ratio])
    return [summary, details]
