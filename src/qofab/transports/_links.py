"""What a link is under both network transports: its version, its frames, and when it is closed."""

import re
import struct
from collections import Counter
from collections.abc import Callable, Hashable, Iterator

import attrs

from qofab._base.limits import HANDSHAKES

_LENGTH = struct.Struct(">I")
HEADER_BYTES = _LENGTH.size

_PING_LENGTH = 2**32 - 1
PING = _LENGTH.pack(_PING_LENGTH)
"""A length that no frame has. It stands alone and shows that a link is alive."""


class LinkError(Exception):
    """The link is of no further use. The message says why."""


class CredentialsError(LinkError):
    """One end does not accept the other's certificate or key."""


class VersionError(LinkError):
    """The other end is a member that speaks another version of the wire format."""

    def __init__(self, theirs: int | None, ours: int) -> None:
        spoken = "an unknown wire version" if theirs is None else f"wire version {theirs}"
        behind = "this node" if theirs is None or theirs > ours else "that node"
        super().__init__(
            f"it speaks {spoken}, and this node speaks version {ours}. Upgrade qofab on {behind}"
        )


def protocol_name(version: int) -> str:
    """How a link names a wire version as it opens."""
    return f"qofab/{version}"


def version_named(name: str | None) -> int | None:
    found = re.fullmatch(r"qofab/([0-9]{1,3})", name or "")
    return int(found[1]) if found else None


# Several frames in one write: each follows its length, in four bytes, big-endian.


def pack(frames: list[bytes]) -> bytes:
    parts: list[bytes] = []
    for frame in frames:
        parts += _LENGTH.pack(len(frame)), frame
    return b"".join(parts)


class Unpacker:
    """Finds the frames in a stream. It holds at most one unfinished frame."""

    def __init__(self) -> None:
        self._pieces = bytearray()
        self._needed = 0

    def feed(self, data: bytes, max_frame: int) -> Iterator[bytes]:
        """The frames that `data` completes. Raises `LinkError` at a length over the limit."""
        if self._pieces:
            self._pieces += data
            if len(self._pieces) < self._needed:
                return
            data, self._pieces = bytes(self._pieces), bytearray()
        start, size = 0, len(data)
        while start < size:
            body = end = start + HEADER_BYTES
            if body <= size:
                (length,) = _LENGTH.unpack_from(data, start)
                if length == _PING_LENGTH:
                    start = body
                    continue
                if length > max_frame:
                    raise LinkError(f"a frame of {length} bytes is over the limit")
                end += length
            if end > size:
                self._pieces += data[start:]
                self._needed = end - start
                return
            yield data[body:end]
            start = end


PINGS_PER_TIMEOUT = 8


@attrs.define(eq=False)
class Watch:
    """Closes a connection that stays silent.

    It counts ticks, not seconds: a stall of our own event loop, however long, is one tick, and so
    is never blamed on the peer.
    """

    _close: Callable[[], None]
    _silent_ticks: int = 0
    closed: bool = False

    def close(self) -> None:
        self.closed = True
        self._close()

    def heard(self) -> None:
        self._silent_ticks = 0

    def tick(self) -> None:
        self._silent_ticks += 1
        if self._silent_ticks > PINGS_PER_TIMEOUT:
            self.close()


class Incoming:
    """Makes room for a newcomer rather than refuse it, so idle strangers keep no member out."""

    def __init__(self) -> None:
        self._unknown: dict[Watch, str] = {}
        self._members: dict[Hashable, Watch] = {}

    def add(self, connection: Watch, host: str) -> None:
        """Take a new connection. If there are too many, the busiest host loses its oldest."""
        self._unknown[connection] = host
        if len(self._unknown) > HANDSHAKES:
            [(busiest, _)] = Counter(self._unknown.values()).most_common(1)
            oldest = next(c for c, origin in self._unknown.items() if origin == busiest)
            del self._unknown[oldest]
            oldest.close()

    def identify(self, connection: Watch, member: Hashable) -> bool:
        """Let an unknown connection replace the member's last one. False if it was not unknown."""
        if self._unknown.pop(connection, None) is None:
            return False
        self.close(member)
        self._members[member] = connection
        return True

    def close(self, member: Hashable) -> None:
        if member in self._members:
            self._members[member].close()

    def remove(self, connection: Watch) -> None:
        if self._unknown.pop(connection, None) is None:
            self._members = {m: c for m, c in self._members.items() if c is not connection}
