"""The survey's two sizes, and the keys that it makes for each."""

import random
from collections.abc import Iterable
from dataclasses import dataclass
from string import ascii_lowercase


@dataclass(frozen=True)
class Size:
    name: str
    #: In each collection, and as many keys beside those.
    elements: int
    string_bytes: int
    bitmap_bytes: int
    #: LCS is quadratic.
    lcs_bytes: int

    def words(self) -> dict[str, str]:
        """The placeholders that are the same for every call."""
        half = self.elements // 2
        words = {"value": letters(self.string_bytes, 0), "half": str(half)}
        return words | {"middle": member(half), "future": "4000000000"}


SIZES = [Size("small", 8, 16, 16, 16), Size("large", 10_000, 60_000, 1_000_000, 1000)]


def encode(*words: str) -> bytes:
    bulks = "".join([f"${len(word)}\r\n{word}\r\n" for word in words])
    return f"*{len(words)}\r\n{bulks}".encode("latin-1")


def member(number: int) -> str:
    return f"member:{number:05}"


def letters(count: int, seed: int) -> str:
    return "".join(random.Random(seed).choices(ascii_lowercase, k=count))


def fixtures(size: Size) -> bytes:
    """A collection whose name ends in 2 shares half of its members with its namesake."""
    chance, count = random.Random(1), size.elements
    first, second = range(count), range(count // 2, count * 3 // 2)

    def each(template: str, numbers: Iterable[int] = first) -> list[list[str]]:
        return [template.format(n=n, id=f"{n + 1}-0", m=member(n)).split() for n in numbers]

    def place(number: int) -> list[str]:
        return [f"{13 + chance.random():.5f}", f"{52 + chance.random():.5f}", member(number)]

    commands = [
        ["SET", "str", letters(size.string_bytes, 1)],
        ["SET", "volatile", letters(size.string_bytes, 2), "EX", "100000"],
        ["SET", "number", "12345"],
        ["SET", "text", letters(size.lcs_bytes, 3)],
        ["SET", "text2", letters(size.lcs_bytes, 4)],
        ["SET", "bits", chance.randbytes(size.bitmap_bytes).decode("latin-1")],
        ["SET", "bits2", chance.randbytes(size.bitmap_bytes).decode("latin-1")],
        ["SETBIT", "lastbit", str(8 * size.bitmap_bytes - 1), "1"],
        *each("SET key:{m} {n}"),
        *each("RPUSH list {m}"),
        *each("RPUSH numbers {n}", chance.sample(first, count)),
        *each("SADD set {m}"),
        *each("SADD set2 {m}", second),
        *each("SADD integers {n}"),
        *each("SADD integers2 {n}", second),
        *each("ZADD zset {n} {m}"),
        *each("ZADD zset2 {n}.5 {m}", second),
        *each("ZADD lex 0 {m}"),
        *each("HSET hash {m} {n}"),
        *each("HSETEX ttls EX 100000 FIELDS 1 {m} {n}"),
        *each("PFADD hll {m}"),
        *each("PFADD hll2 {m}", second),
        *(["GEOADD", "geo", *place(number)] for number in first),
        *each("XADD stream {id} field {m}"),
        ["XGROUP", "CREATE", "stream", "group", "0"],
        ["COPY", "stream", "pending"],
        ["XREADGROUP", "GROUP", "group", "reader", "STREAMS", "pending", ">"],
    ]
    return b"".join(encode(*command) for command in commands)
