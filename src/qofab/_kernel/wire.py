"""Frames: a header that names the wire's version, the chain and the epoch, then one message."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from struct import Struct
from typing import Any, TypeVar

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES, QUEUED_BYTES, QUEUED_FRAMES, WRITE_BYTES
from qofab.cluster import Cluster
from qofab.events import FaultKind

T = TypeVar("T")

VERSION = 2
"""Nodes of different versions do not talk. Signatures have a version of their own."""

_HEADER = Struct(">B4sI24sB")
"""The version, the start of the chain's identity, the sender's epoch and stamp, and the kind."""
HEADER_SIZE = _HEADER.size
NO_STAMP = bytes(24)

TYPES: dict[int, type] = {}
_KINDS: dict[type, int] = {}


class BadFrameError(Exception):
    """The frame cannot come from a correct member. The argument is the kind of fault."""


def message(kind: int) -> Callable[[type[T]], type[T]]:
    """Put an attrs class on the wire under the number `kind`."""

    def register(cls: type[T]) -> type[T]:
        TYPES[kind], _KINDS[cls] = cls, kind
        return cls

    return register


def header(cluster: Cluster, kind: type, stamp: bytes) -> bytes:
    return _HEADER.pack(VERSION, cluster.chain, cluster.epoch, stamp, _KINDS[kind])


def read_header(cluster: Cluster, frame: bytes) -> tuple[int, bytes, type]:
    """The epoch, the stamp and the type of a frame of the chain of `cluster`."""
    is_ours = frame[1:5] == cluster.chain[:4]
    if is_ours and frame[0] != VERSION:
        raise BadFrameError(FaultKind.OTHER_VERSION)
    if len(frame) <= HEADER_SIZE or frame[0] != VERSION:
        raise BadFrameError(FaultKind.MALFORMED)
    if not is_ours:
        raise BadFrameError(FaultKind.OTHER_CLUSTER)
    _, _, epoch, stamp, kind = _HEADER.unpack_from(frame)
    if kind not in TYPES:
        raise BadFrameError(FaultKind.MALFORMED)
    return epoch, stamp, TYPES[kind]


def read_message(kind: type, frame: bytes, max_frame: int) -> Any:
    if len(frame) > max_frame:
        raise BadFrameError(FaultKind.MALFORMED)
    try:
        return decode(kind, frame, HEADER_SIZE)
    except MalformedError:
        raise BadFrameError(FaultKind.MALFORMED) from None


def to_frame(cluster: Cluster, content: object, stamp: bytes = NO_STAMP) -> bytes:
    return header(cluster, type(content), stamp) + encode(content)


def from_frame(cluster: Cluster, frame: bytes) -> Any:
    return read_message(read_header(cluster, frame)[2], frame, cluster.max_frame)


def type_of(frame: bytes) -> type | None:
    return TYPES.get(frame[HEADER_SIZE - 1])


def one_piece(items: Iterable[T], size: Callable[[T], int]) -> Iterator[T]:
    """As many of the first items as one answer may hold."""
    total = 0
    for count, item in enumerate(items, 1):
        yield item
        total += size(item)
        if total >= PIECE_BYTES or count == MAX_ITEMS:
            return


class FrameQueue:
    """The frames that wait for one peer. It drops one that is over `max_frame` or finds it full."""

    def __init__(self, max_frame: int) -> None:
        self.max_frame = max_frame
        self.frames: deque[bytes] = deque()
        """Only to look at."""
        self._size = 0

    def put(self, frame: bytes) -> None:
        full = self._size >= QUEUED_BYTES or len(self.frames) >= QUEUED_FRAMES
        if not full and len(frame) <= self.max_frame:
            self.frames.append(frame)
            self._size += len(frame)

    def take(self, most: int = QUEUED_FRAMES) -> list[bytes]:
        """The oldest frames: as many as go in one write, and no more than `most`."""
        frames, size = self.frames, 0
        taken: list[bytes] = []
        while frames and size < WRITE_BYTES and len(taken) < most:
            taken.append(frame := frames.popleft())
            size += len(frame)
        self._size -= size
        return taken
