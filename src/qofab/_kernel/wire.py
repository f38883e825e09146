"""Frames: the format version, 8 bytes that name chain and epoch, a kind, then one message."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import attrs

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab.cluster import Cluster
from qofab.events import FaultKind

T = TypeVar("T")

VERSION = 1
HEADER_SIZE = 10

TYPES: dict[int, type] = {}
_KINDS: dict[type, bytes] = {}


class BadFrameError(Exception):
    """The frame cannot come from a correct member. The argument is the kind of fault."""


def message(kind: int) -> Callable[[type[T]], type[T]]:
    """Put an attrs class on the wire under the number `kind`."""

    def register(cls: type[T]) -> type[T]:
        TYPES[kind] = cls
        _KINDS[cls] = bytes([kind])
        return cls

    return register


_PROBE_KIND, _PROBE_START = 4, 2**64 - 1
_PROBE_MARK = encode(_PROBE_START)


@attrs.frozen
class Probe:
    """Measures a link: see `links`. It has the bytes of a `Missing` that asks for no batch.

    So a release that knows no probes takes it without blame, and ignores it.
    """

    is_answer: int
    start: int
    position: int

    @classmethod
    def of(cls, position: int, *, is_answer: bool) -> "Probe":
        return cls(int(is_answer), _PROBE_START, position)


_KINDS[Probe] = bytes([_PROBE_KIND])


def type_of(frame: bytes) -> type | None:
    kind = frame[HEADER_SIZE - 1]
    is_probe = kind == _PROBE_KIND and frame.startswith(_PROBE_MARK, HEADER_SIZE + 2)
    return Probe if is_probe else TYPES.get(kind)


def to_frame(cluster: Cluster, content: object) -> bytes:
    return b"%c%b%b%b" % (VERSION, cluster._tag, _KINDS[type(content)], encode(content))


def from_frame(cluster: Cluster, frame: bytes) -> Any:
    """None for a kind that this release does not know."""
    if not HEADER_SIZE < len(frame) <= cluster.max_frame:
        raise BadFrameError(FaultKind.MALFORMED)
    ours = frame.startswith(cluster._tag, 1)
    if frame[0] != VERSION:
        raise BadFrameError(FaultKind.OTHER_VERSION if ours else FaultKind.MALFORMED)
    if not ours:
        raise BadFrameError(FaultKind.OTHER_CLUSTER)
    try:
        kind = type_of(frame)
        return kind and decode(kind, frame, HEADER_SIZE)
    except MalformedError:
        raise BadFrameError(FaultKind.MALFORMED) from None


def one_piece(items: Iterable[T], size: Callable[[T], int]) -> Iterator[T]:
    """As many of the first items as one answer may hold."""
    total = 0
    for count, item in enumerate(items, 1):
        yield item
        total += size(item)
        if total >= PIECE_BYTES or count == MAX_ITEMS:
            return
