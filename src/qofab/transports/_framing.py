"""Several frames in one write: each follows its length, in four bytes, big-endian."""

import struct
from collections.abc import Iterator

VERSION = "qofab/1"
"""Names this format when a link opens."""

_LENGTH = struct.Struct(">I")
HEADER_BYTES = _LENGTH.size

_PING_LENGTH = 2**32 - 1
PING = _LENGTH.pack(_PING_LENGTH)
"""A length that no frame has. It stands alone and shows that a link is alive."""


class LinkError(Exception):
    """The link is of no further use. The message says why."""


class CredentialsError(LinkError):
    """One end does not accept the other's certificate or key."""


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
