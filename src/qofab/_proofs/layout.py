"""Fixed-width fields, for the formats that clients in other languages read.

A value has exactly one encoding, so no byte of a proof can change unnoticed.
"""

from collections.abc import Callable, Mapping
from typing import SupportsBytes, TypeVar

from qofab._base.limits import MAX_ITEMS
from qofab._kernel.signing import Certificate, Vote
from qofab.errors import FormatError, UsageError

T = TypeVar("T")


def sized(data: bytes, width: int) -> bytes:
    """`data` after its length."""
    return len(data).to_bytes(width) + data


def positioned(items: Mapping[int, SupportsBytes | bytes]) -> bytes:
    """A count, then each item after its position, in the order of the positions."""
    parts = [position.to_bytes(2) + bytes(items[position]) for position in sorted(items)]
    return len(parts).to_bytes(2) + b"".join(parts)


def votes_bytes(votes: Certificate) -> bytes:
    parts = [vote.signer.to_bytes(2) + vote.signature for vote in votes]
    return len(parts).to_bytes(2) + b"".join(parts)


def opening(letter: bytes, version: int = 1) -> bytes:
    """The first two bytes of a format: the letter that names it, and the version."""
    return letter + version.to_bytes(1)


class Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise FormatError("it is cut short")
        self._at += size
        return self._data[self._at - size : self._at]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width))

    def sized(self, width: int) -> bytes:
        return self.take(self.number(width))

    def flag(self) -> bool:
        value = self.number(1)
        if value > 1:
            raise FormatError("a flag is neither 0 nor 1")
        return bool(value)

    def positioned(self, count: int, read: Callable[["Reader"], T]) -> dict[int, T]:
        items, last = {}, -1
        for _ in range(self.number(2)):
            position = self.number(2)
            if not last < position < count:
                raise FormatError("its positions are out of order or beyond the block")
            items[position], last = read(self), position
        return items

    def votes(self) -> Certificate:
        if (count := self.number(2)) > MAX_ITEMS:
            raise FormatError("it has more votes than any cluster has members")
        return tuple([Vote(self.number(2), self.take(64)) for _ in range(count)])

    def is_at(self, letter: bytes) -> bool:
        return self._data.startswith(letter, self._at)

    def opening(self, letter: bytes, newest: int = 1) -> int:
        """Returns the version."""
        if self.take(1) != letter:
            raise FormatError("it holds something else")
        if not 1 <= (version := self.number(1)) <= newest:
            raise FormatError(f"its format is version {version}, and this qofab reads {newest}")
        return version


def parse(name: str, data: bytes, read: Callable[[Reader], T]) -> T:
    """All of `data` as one value. Errors call it `name`."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise UsageError(f"{name} is read from bytes, not from {type(data).__name__}")
    reader = Reader(bytes(data))
    try:
        value = read(reader)
        if reader.left:
            raise FormatError("more bytes follow its end")
    except FormatError as error:
        raise FormatError(f"this cannot be read as {name}: {error}") from None
    return value
