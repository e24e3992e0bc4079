"""Turns a case of the survey into a pipeline, and measures a server while it runs that."""

import socket
import time
from typing import NamedTuple

from .servers import Server
from .survey_cases import Case
from .survey_data import Size, encode, member

END_MARK = "end-of-the-survey-batch"
END_REPLY = f"${len(END_MARK)}\r\n{END_MARK}\r\n".encode()
#: Shares no factor with any size, so its multiples visit every element once.
STRIDE = 7919
REST_SECONDS = 0.0002


class Wire:
    """A connection that does not parse replies, so that it keeps up with large ones."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.socket = socket.create_connection(("127.0.0.1", server.port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.buffer = memoryview(bytearray(1 << 20))

    def exchange(self, requests: bytes) -> bytes:
        """Returns the replies, or the last MiB or so of them."""
        self.socket.sendall(requests + encode("ECHO", END_MARK))
        replies = bytearray()
        while not replies.endswith(END_REPLY):
            if not (received := self.socket.recv_into(self.buffer)):
                raise RuntimeError(f"{self.server.product.name} closed the connection")
            del replies[: -len(self.buffer)]
            replies += self.buffer[:received]
        return bytes(replies[: -len(END_REPLY)])

    def check_no_errors(self, doing: str) -> None:
        if errors := self.server.info("errorstats"):
            raise RuntimeError(f"{self.server.product.name} answered {doing} with {errors}")

    def cpu_seconds_at_rest(self) -> float:
        """Of all threads, once they have also done what they put off, such as freeing values."""
        # What clock_getcpuclockid(3) gives. /proc counts only in ticks.
        clock = ~self.server.process.pid << 3 | 2
        seconds = time.clock_gettime(clock)
        while True:
            time.sleep(REST_SECONDS)
            earlier, seconds = seconds, time.clock_gettime(clock)
            if seconds - earlier < REST_SECONDS / 10:
                return seconds


class Seconds(NamedTuple):
    #: The server's, for the calls alone.
    cpu: float
    #: With preparing and tidying.
    wall: float


class Batch:
    def __init__(self, case: Case, size: Size, calls: int, words: dict[str, str]) -> None:
        #: The fixture behind each key that the calls may change.
        self.copies: dict[str, str] = {}
        self.size, self.words = size, dict(words)
        self.calls = self.expand(case.calls, calls)
        before, after = self.expand(case.before, calls), self.expand(case.after, 1)
        copying = b"".join(encode("COPY", source, key) for key, source in self.copies.items())
        self.prepare = copying + before
        fresh = [f"fresh:{call}" for call in range(calls)] if "{fresh}" in case.calls else []
        self.tidy = after + encode("DEL", "out", *self.copies, *fresh)

    def expand(self, template: str, calls: int) -> bytes:
        commands = [command.split() for command in template.split(";") if command]
        requests = []
        for call in range(calls if commands else 0):
            at = call * STRIDE % self.size.elements
            self.words.update(at=str(at), member=member(at), id=f"{at + 1}-0", db=str(call + 1))
            self.words["fresh"] = f"fresh:{call}"
            for command in commands:
                requests.append(encode(*[self.word(word, call) for word in command]))
        return b"".join(requests)

    def word(self, word: str, call: int) -> str:
        if word[0] in "~!":
            calls_per_copy = self.size.elements // 2 if word[0] == "~" else 1
            key = f"{word[1:]}:{call // calls_per_copy}"
            self.copies[key] = word[1:]
            return key
        return word.format_map(self.words) if "{" in word else word

    def run(self, wire: Wire) -> Seconds:
        started = time.monotonic()
        wire.exchange(self.prepare)
        cpu_before = wire.cpu_seconds_at_rest()
        wire.exchange(self.calls)
        cpu = wire.cpu_seconds_at_rest() - cpu_before
        wire.exchange(self.tidy)
        return Seconds(cpu, time.monotonic() - started)
