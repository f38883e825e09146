"""Which incoming connections stay open: one for each member, and a bounded number of unknowns."""

from collections import Counter
from collections.abc import Callable, Hashable

import attrs

from qofab._base.limits import HANDSHAKES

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
