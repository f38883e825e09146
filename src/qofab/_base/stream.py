"""The messages of a gateway's stream, for both ends. docs/formats.md gives their bytes."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from itertools import accumulate, pairwise

from qofab._base.ids import ID_SIZE
from qofab._base.limits import MAX_ITEMS, QUERY_BYTES

PATH = "/v1/stream"

OPEN_REQUESTS = 64
"""Requests for receipts and blocks that one stream may have unanswered."""

OTHER_CHAIN = 4000
"""The code with which a gateway closes a stream that was meant for another chain."""

REASONS = ("too large", "invalid", "not admitted", "sealed", "repeat")
"""Why a node refuses a payload. A message gives the position in this tuple, counted from 1."""

_HEAD = struct.Struct(">BI")
_COUNT = struct.Struct(">I")
_REFUSAL = struct.Struct(">IB")
_RANGE = struct.Struct(">QI")
_CHALLENGE = struct.Struct(">32s?")
_QUERY = struct.Struct(">32sQ")
_BLOCK = struct.Struct(">?Q")


class Kind(IntEnum):
    """An answer has the kind and the number of its request."""

    SUBMIT = 1
    RECEIPT = 2
    BLOCKS = 3
    BLOCK_RECEIPTS = 4
    CANCEL = 5
    CHANGES = 6
    PRUNED = 7
    """Only an answer. It ends a request of any kind, and holds the node's floor."""
    ATTEST = 8
    RESULT = 9
    """To this and the next two, an empty answer says that the node has no application to ask."""
    BLOCK_RESULTS = 10
    QUERY = 11
    SNAPSHOT = 12
    PIECE = 13


class ProtocolError(Exception):
    """The other end has broken the stream's rules, or has lied. The stream is closed."""


def pack(kind: Kind, number: int, body: bytes = b"") -> bytes:
    return _HEAD.pack(kind, number) + body


def unpack(message: object) -> tuple[Kind, int, bytes]:
    if not isinstance(message, bytes):
        raise ProtocolError("messages must be binary, not text")
    if len(message) < _HEAD.size:
        raise ProtocolError("a message must start with a kind and a number, 5 bytes")
    kind, number = _HEAD.unpack_from(message)
    try:
        return Kind(kind), number, message[_HEAD.size :]
    except ValueError:
        raise ProtocolError(f"there is no message of kind {kind}") from None


def pack_floor(floor: int) -> bytes:
    return floor.to_bytes(8)


def unpack_floor(body: bytes) -> int:
    if len(body) != 8:
        raise ProtocolError("it sent a floor that does not have 8 bytes")
    return int.from_bytes(body)


def pack_payloads(payloads: Sequence[bytes]) -> bytes:
    count = len(payloads)
    return b"".join([struct.pack(f">{count + 1}I", count, *map(len, payloads)), *payloads])


def unpack_payloads(body: bytes) -> list[bytes]:
    count = int.from_bytes(body[: _COUNT.size])
    if count > MAX_ITEMS:
        raise ProtocolError(f"a message may hold {MAX_ITEMS} payloads, not {count}")
    first = _COUNT.size * (count + 1)
    if len(body) >= first:
        ends = list(accumulate(struct.unpack_from(f">{count}I", body, _COUNT.size), initial=first))
        if ends[-1] == len(body):
            return [body[start:end] for start, end in pairwise(ends)]
    raise ProtocolError("the lengths of the payloads do not add up to that of the message")


def pack_refusals(refusals: dict[int, str]) -> bytes:
    return b"".join(_REFUSAL.pack(at, REASONS.index(why) + 1) for at, why in refusals.items())


def unpack_refusals(body: bytes, count: int) -> dict[int, str]:
    """The reasons, by position among the `count` payloads that were sent."""
    if len(body) % _REFUSAL.size or len(body) > count * _REFUSAL.size:
        raise ProtocolError("its list of refusals is malformed")
    pairs = list(_REFUSAL.iter_unpack(body))
    if not all(at < count and 1 <= code <= len(REASONS) for at, code in pairs):
        raise ProtocolError("it refused a payload that was not sent, or gave no known reason")
    return {at: REASONS[code - 1] for at, code in pairs}


def unpack_id(body: bytes) -> bytes:
    if len(body) != ID_SIZE:
        raise ProtocolError(f"an id has {ID_SIZE} bytes, not {len(body)}")
    return body


def pack_challenge(challenge: bytes, gather: bool) -> bytes:
    return _CHALLENGE.pack(challenge, gather)


def unpack_challenge(body: bytes) -> tuple[bytes, bool]:
    if len(body) != _CHALLENGE.size:
        raise ProtocolError(
            f"a challenge and its flag have {_CHALLENGE.size} bytes, not {len(body)}"
        )
    challenge, gather = _CHALLENGE.unpack(body)
    return challenge, gather


def pack_range(start: int, count: int) -> bytes:
    return _RANGE.pack(start, count)


def unpack_range(body: bytes) -> tuple[int, int]:
    if len(body) != _RANGE.size:
        raise ProtocolError(f"a start and a count have {_RANGE.size} bytes, not {len(body)}")
    start, count = _RANGE.unpack(body)
    return start, count


def pack_place(height: int, index: int) -> bytes:
    return _RANGE.pack(height, index)


def unpack_place(body: bytes, *, least: int = 1) -> tuple[int, int]:
    if len(body) != _RANGE.size or not least <= int.from_bytes(body[:8]) < 2**63:
        raise ProtocolError(f"give a height from {least} in 8 bytes, and a number in 4")
    return unpack_range(body)


def pack_query(challenge: bytes, after: int, request: bytes) -> bytes:
    return _QUERY.pack(challenge, after) + request


def unpack_query(body: bytes) -> tuple[bytes, int, bytes]:
    if not 0 <= len(body) - _QUERY.size <= QUERY_BYTES or body[32] > 127:
        raise ProtocolError(f"a query is a challenge, a height and up to {QUERY_BYTES} bytes")
    challenge, after = _QUERY.unpack_from(body)
    return challenge, after, body[_QUERY.size :]


def pack_block(more: bool, height: int, proof: bytes) -> bytes:
    return _BLOCK.pack(more, height) + proof


def unpack_block(body: bytes) -> tuple[bool, int, bytes]:
    """Whether more answers follow, the height, and the proof."""
    if len(body) < _BLOCK.size:
        raise ProtocolError("it sent a block that is cut short")
    more, height = _BLOCK.unpack_from(body)
    return more, height, body[_BLOCK.size :]
