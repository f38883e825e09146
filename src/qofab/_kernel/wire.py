"""Frames: the format version, 8 bytes of the cluster's identity, a kind, then one message."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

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


def to_frame(cluster: Cluster, content: object) -> bytes:
    return b"%c%b%b%b" % (VERSION, cluster.identity[:8], _KINDS[type(content)], encode(content))


def from_frame(cluster: Cluster, frame: bytes) -> Any:
    if not HEADER_SIZE < len(frame) <= cluster.max_frame:
        raise BadFrameError(FaultKind.MALFORMED)
    ours = frame.startswith(cluster.identity[:8], 1)
    if frame[0] != VERSION:
        raise BadFrameError(FaultKind.OTHER_VERSION if ours else FaultKind.MALFORMED)
    if not ours:
        raise BadFrameError(FaultKind.OTHER_CLUSTER)
    try:
        return decode(TYPES[frame[HEADER_SIZE - 1]], frame[HEADER_SIZE:])
    except (KeyError, MalformedError):
        raise BadFrameError(FaultKind.MALFORMED) from None


def one_piece(items: Iterable[T], size: Callable[[T], int]) -> Iterator[T]:
    """As many of the first items as one answer may hold."""
    total = 0
    for count, item in enumerate(items, 1):
        yield item
        total += size(item)
        if total >= PIECE_BYTES or count == MAX_ITEMS:
            return
