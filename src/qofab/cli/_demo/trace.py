"""When a node of the demo stored each delivery, and when it sent each frame.

All four processes read one monotonic clock, so their traces can be merged.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import attrs
import msgpack

from qofab.cluster import Cluster, NodeKey
from qofab.events import Deliver, Persist
from qofab.node import Node, open_node
from qofab.storage import MemoryStore
from qofab.transports import Transport

Entry: TypeAlias = tuple[int, Deliver | bytes]
"""Nanoseconds, and the delivery that had been stored by then, or the frame about to be sent."""


def open_traced(
    file: BinaryIO, cluster: Cluster, key: NodeKey, transport: Transport, **options: Any
) -> AbstractAsyncContextManager[Node]:
    def note(what: object) -> None:
        file.write(msgpack.packb((time.monotonic_ns(), what)))
        file.flush()

    options["store"] = _TracedStore(note)
    return open_node(cluster, key, _TracedTransport(transport, note), **options)


def read_trace(path: Path) -> Iterator[Entry]:
    """The last entry of a node that was killed may be cut short, and is then left out."""
    with path.open("rb") as file:
        for at, what in msgpack.Unpacker(file, use_list=False):
            yield at, what if isinstance(what, bytes) else Deliver(*what)


class _TracedStore(MemoryStore):
    def __init__(self, note: Callable[[object], None]) -> None:
        super().__init__()
        self._note = note

    def write(self, effect: Persist) -> None:
        super().write(effect)
        for delivery in effect.deliveries:
            self._note(attrs.astuple(delivery))


class _TracedTransport:
    def __init__(self, inner: Transport, note: Callable[[object], None]) -> None:
        self.run = inner.run
        self._inner, self._note, self._last = inner, note, b""

    def send(self, to: int, frame: bytes) -> None:
        if frame is not self._last:
            self._last = frame
            self._note(frame)
        self._inner.send(to, frame)
