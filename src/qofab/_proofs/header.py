"""A block's header.

Two hashes chain a header to all before it. `digest` is the delivery's own, and covers every id so
far. `trail` covers the rest: the times and the bitmaps. It stays zero while there are none,
so the header of a plain block follows from its delivery alone, however old that is.
"""

import struct
from collections.abc import Sequence
from hashlib import sha256

import attrs

from qofab._base.codec import encode
from qofab._base.limits import MAX_ITEMS
from qofab._base.parameters import BLOCK_VERSION
from qofab._kernel.signing import Statement
from qofab._proofs.layout import Reader, opening, sized
from qofab.errors import FormatError
from qofab.events import Block
from qofab.sealing._verdicts import Bitmaps, bitmap, read_bitmap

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
    """The hash of the times and bitmaps of all earlier blocks."""
    void: int
    """Bit i is set if the payload at position i of the delivery is a void envelope."""
    repeat: int = 0
    unlabelled: int = 0
    """Likewise for repeats, and for envelopes whose label does not count. Version 1 has neither."""
    version: int = 1
    """The `block_version` of the block's cluster."""

    @classmethod
    def of(cls, block: Block, root: bytes, trail: bytes) -> "Header":
        count, digest = len(block.delivery.payloads), block.delivery.digest
        place = (block.epoch, block.height, block.ends_epoch, block.time_ms)
        return cls(*place, count, digest, root, trail, *Bitmaps.of(block), block.version)

    @classmethod
    def read(cls, reader: Reader) -> "Header":
        version = reader.opening(b"H", BLOCK_VERSION)
        epoch, height, ends_epoch = reader.number(8), reader.number(8), reader.flag()
        has_time, time_ms, count = reader.flag(), reader.number(8), reader.number(2)
        digest, root, trail = reader.take(32), reader.take(32), reader.take(32)
        given = [reader.sized(2) for _ in range(1 if version == 1 else 3)]
        bitmaps = Bitmaps(*map(read_bitmap, given))
        is_wrong = max(bitmaps) >> count or bitmaps.void & bitmaps.repeat
        if count > MAX_ITEMS or is_wrong or any(bits.endswith(b"\0") for bits in given):
            raise FormatError("its header counts the payloads wrongly")
        if time_ms and not has_time:
            raise FormatError("its header has a time and says that it has none")
        time = time_ms if has_time else None
        return cls(epoch, height, ends_epoch, time, count, digest, root, trail, *bitmaps, version)

    def __bytes__(self) -> bytes:
        place = (self.epoch, self.height, self.ends_epoch)
        time = (self.time_ms is not None, self.time_ms or 0)
        fields = _FIELDS.pack(*place, *time, self.count, self.digest, self.root, self.trail)
        bitmaps = self.bitmaps[: 1 if self.version == 1 else 3]
        return opening(b"H", self.version) + fields + _sized(bitmaps)

    @property
    def bitmaps(self) -> Bitmaps:
        return Bitmaps(self.void, self.repeat, self.unlabelled)

    @property
    def next_trail(self) -> bytes:
        return next_trail(self.trail, self.height, self.time_ms, self.bitmaps)

    def is_void(self, position: int) -> bool:
        return bool(self.void >> position & 1)


def header_statement(height: int, digest: bytes) -> Statement:
    return Statement(b"header", (height,), digest)


def next_digest(before: bytes, height: int, ids: bytes, set_ends: Sequence[int]) -> bytes:
    return sha256(encode((before, height, ids, set_ends))).digest()


def next_trail(trail: bytes, height: int, time_ms: int | None, bitmaps: Bitmaps) -> bytes:
    """The trail of the header after the one with these fields.

    A lone bitmap never ends in a zero byte, so it cannot be taken for the three.
    """
    if time_ms is None and not any(bitmaps):
        return trail
    rest = _sized(bitmaps) + b"\0" if any(bitmaps[1:]) else bitmap(bitmaps.void)
    return sha256(trail + height.to_bytes(8) + (time_ms or 0).to_bytes(8) + rest).digest()


def _sized(bitmaps: Sequence[int]) -> bytes:
    return b"".join([sized(bitmap(bits), 2) for bits in bitmaps])
