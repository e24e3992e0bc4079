"""Runs a Celery queue through a crash of the server, and checks that no accepted job is lost.

Takes the loopback port from RINGKEEP_PORT. The files `crash-now` and `restarted` in the working
directory are the signals to and from the test.

The crash comes while jobs are being sent and one is being run. The worker is not fetching at that
moment: Celery pops a job before it records it as unacknowledged, so with any server a job whose
BRPOP reply is cut off is gone.
"""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from celery import Celery
from kombu.exceptions import OperationalError

JOB_RUNNING_AT_CRASH = 20
JOBS_BEFORE_CRASH = 100
JOBS_AFTER_CRASH = 50
PATIENCE_SECONDS = 100

app = Celery("celery_queue", broker=f"redis://127.0.0.1:{os.environ['RINGKEEP_PORT']}/0")
app.conf.update(task_acks_late=True, worker_prefetch_multiplier=1)


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)


def run_job(number: int) -> None:
    if number == JOB_RUNNING_AT_CRASH:
        Path("running").touch()
        wait_until("the restart", Path("restarted").exists)
    Path(f"done-{number}").touch()


job = app.task(run_job, name="job")


def send_through_crash() -> list[int]:
    accepted: list[int] = []
    accepted_after_crash = 0
    for number in itertools.count():
        if number == JOBS_BEFORE_CRASH:
            wait_until("the worker to be busy", Path("running").exists)
            Path("crash-now").touch()
        try:
            job.delay(number)
        except OperationalError:
            continue
        accepted.append(number)
        accepted_after_crash += Path("restarted").exists()
        if accepted_after_crash == JOBS_AFTER_CRASH:
            break
    return accepted


def main() -> None:
    worker = subprocess.Popen(
        [sys.executable, "-m", "celery", "-A", "celery_queue", "worker", "--pool", "solo"]
    )
    try:
        accepted = send_through_crash()
        wait_until("every accepted job", lambda: all(Path(f"done-{n}").exists() for n in accepted))
        print(f"all {len(accepted)} accepted jobs ran")
    finally:
        worker.kill()
        worker.wait()


if __name__ == "__main__":
    main()
