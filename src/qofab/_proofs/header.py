"""A block's header.

Two hashes chain a header to all before it. `digest` is the delivery's own, and covers every id so
far. `trail` covers the rest: the times and the void envelopes. It stays zero while there are none,
so the header of a plain block follows from its delivery alone, however old that is.
"""

import struct
from collections.abc import Mapping, Sequence
from hashlib import sha256

import attrs

from qofab._base.codec import encode
from qofab._base.limits import MAX_ITEMS
from qofab._kernel.signing import Statement
from qofab._proofs.layout import Reader, opening, sized
from qofab.errors import FormatError
from qofab.events import Block

NO_TRAIL = bytes(32)

_FIELDS = struct.Struct(">QQBBQH32s32s32s")


@attrs.frozen
class Header:
    epoch: int
    height: int
    ends_epoch: bool
    time_ms: int | None
    count: int
    """How many payloads the delivery holds, void envelopes among them."""
    digest: bytes
    root: bytes
    trail: bytes
    """The hash of the times and void envelopes of all earlier blocks."""
    void: int
    """Bit i is set if the payload at position i of the delivery is a void envelope."""

    @classmethod
    def of(cls, block: Block, root: bytes, trail: bytes) -> "Header":
        count, digest = len(block.delivery.payloads), block.delivery.digest
        place = (block.epoch, block.height, block.ends_epoch, block.time_ms)
        return cls(*place, count, digest, root, trail, void_bits(block.verdicts))

    @classmethod
    def read(cls, reader: Reader) -> "Header":
        reader.opening(b"H")
        epoch, height, ends_epoch = reader.number(8), reader.number(8), reader.flag()
        has_time, time_ms, count = reader.flag(), reader.number(8), reader.number(2)
        digest, root, trail = reader.take(32), reader.take(32), reader.take(32)
        bits = reader.sized(2)
        void = int.from_bytes(bits, "little")
        if count > MAX_ITEMS or void >> count or bits != bitmap(void):
            raise FormatError("its header counts the payloads wrongly")
        if time_ms and not has_time:
            raise FormatError("its header has a time and says that it has none")
        time = time_ms if has_time else None
        return cls(epoch, height, ends_epoch, time, count, digest, root, trail, void)

    def __bytes__(self) -> bytes:
        place = (self.epoch, self.height, self.ends_epoch)
        time = (self.time_ms is not None, self.time_ms or 0)
        fields = _FIELDS.pack(*place, *time, self.count, self.digest, self.root, self.trail)
        return opening(b"H") + fields + sized(bitmap(self.void), 2)

    @property
    def next_trail(self) -> bytes:
        return next_trail(self.trail, self.height, self.time_ms, self.void)

    def is_void(self, position: int) -> bool:
        return bool(self.void >> position & 1)


def header_statement(height: int, digest: bytes) -> Statement:
    return Statement(b"header", (height,), digest)


def void_bits(verdicts: Mapping[int, object]) -> int:
    return sum(1 << position for position, opened in verdicts.items() if opened is None)


def next_digest(before: bytes, height: int, ids: bytes, set_ends: Sequence[int]) -> bytes:
    return sha256(encode((before, height, ids, set_ends))).digest()


def next_trail(trail: bytes, height: int, time_ms: int | None, void: int) -> bytes:
    """The trail of the header after the one with these fields."""
    if time_ms is None and not void:
        return trail
    return sha256(trail + height.to_bytes(8) + (time_ms or 0).to_bytes(8) + bitmap(void)).digest()


def bitmap(bits: int) -> bytes:
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")
