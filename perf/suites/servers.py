"""Starts a server on one core, and talks to it over loopback."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

SERVER_CPU, LOAD_CPU = sorted(os.sched_getaffinity(0))[:2]
WAIT_SECONDS_MAX = 600


def wait_until(what: str, condition: Callable[[], bool], interval_seconds: float = 0.005) -> None:
    deadline = time.monotonic() + WAIT_SECONDS_MAX
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting until {what}")
        time.sleep(interval_seconds)


@dataclass(frozen=True)
class Product:
    name: str
    program: Path
    args: tuple[str, ...] = ()
    cpus: tuple[int, ...] = (SERVER_CPU,)
    #: A command that the server runs under, such as prlimit.
    launcher: tuple[str, ...] = ()


class Server:
    """A running server with a data directory of its own; both go when the block ends."""

    def __init__(self, product: Product, data: Path, args: Sequence[str] = ()) -> None:
        self.product = product
        self.dir = tempfile.TemporaryDirectory(dir=data, prefix="data-")
        with socket.create_server(("127.0.0.1", 0)) as unused:
            self.port: int = unused.getsockname()[1]
        self.start(args)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.dir.cleanup()
        # Otherwise this server's dirty pages are written during the next one's run.
        os.sync()

    def start(self, args: Sequence[str]) -> float:
        """Returns the seconds until the data was loaded."""
        product, started = self.product, time.monotonic()
        self.process = subprocess.Popen(
            [
                "taskset",
                "-c",
                ",".join(map(str, product.cpus)),
                *product.launcher,
                str(product.program),
            ]
            + ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", self.dir.name]
            + [*args, *product.args],
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        wait_until(f"{product.name} listens", self._connect)
        wait_until(f"{product.name} has loaded", lambda: self.info("persistence")["loading"] == "0")
        return time.monotonic() - started

    def _connect(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.product.name} exited with {self.process.returncode}")
        try:
            self.connection = socket.create_connection(("127.0.0.1", self.port)).makefile("rwb")
        except ConnectionRefusedError:
            return False
        return True

    def kill(self) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, 9)
        self.process.wait()

    def cache_files(self) -> None:
        """Reads the data files, so that a load finds them in the page cache however they were written."""
        for path in filter(Path.is_file, Path(self.dir.name).rglob("*")):
            with path.open("rb") as file:
                while file.read(1 << 20):
                    pass

    def run(self, command: str) -> str:
        """Runs an inline command whose reply is a line or one bulk string."""
        self.connection.write(f"{command}\r\n".encode())
        self.connection.flush()
        line = self.connection.readline().decode().strip()
        if not line or line[0] == "-":
            raise RuntimeError(f"{self.product.name} answered {command} with {line!r}")
        return self.connection.read(int(line[1:]) + 2).decode() if line[0] == "$" else line[1:]

    def info(self, section: str) -> dict[str, str]:
        lines = self.run(f"INFO {section}").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def tool(self, name: str) -> list[str]:
        """The start of a command line for redis-cli or redis-benchmark."""
        return [name, "-h", "127.0.0.1", "-p", str(self.port)]

    def cpu_seconds(self) -> float:
        """User and system time of all its threads and finished children."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(") ", 1)[1].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def background_save(self, meanwhile: Callable[[], None] = lambda: None) -> float:
        """Returns the seconds until the file was durable."""

        def is_done() -> bool:
            meanwhile()
            return self.info("persistence")["rdb_bgsave_in_progress"] == "0"

        started = time.monotonic()
        self.run("BGSAVE")
        wait_until("the save ends", is_done, 0.01)
        if self.info("persistence")["rdb_last_bgsave_status"] != "ok":
            raise RuntimeError(f"{self.product.name} failed to save")
        return time.monotonic() - started
