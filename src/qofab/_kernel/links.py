"""What a node knows of its link with one peer: the traffic, and the work done for that peer."""

import attrs

from qofab._base.limits import KIB, SERVED_BYTES
from qofab._kernel.timers import Timers

_RECORD_COST = 4 * KIB
"""Finding and decoding one record takes about as long as sending this many bytes."""


@attrs.define
class Traffic:
    frames: int = 0
    size: int = 0

    def count(self, frame: bytes) -> None:
        self.frames += 1
        self.size += len(frame)


class Link:
    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self.sent, self.received = Traffic(), Traffic()
        self._served = 0

    def may_serve(self) -> bool:
        """Whether the peer has any of this tick's allowance for requests left."""
        self._timers.note_progress()
        self.charge(0, records=1)
        return self._served <= SERVED_BYTES

    def charge(self, size: int, records: int = 0) -> None:
        self._served += size + records * _RECORD_COST

    def tick(self) -> None:
        self._served = 0
