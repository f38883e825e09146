"""What the peers say they hold, and what follows from that. Any f of them may lie."""

import math

from qofab._base.limits import NEWER_SNAPSHOTS
from qofab._history.messages import Holdings
from qofab._history.port import Port

_SILENT_TICKS = 8


class Census:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._said: dict[int, Holdings] = {}
        self._unanswered_since: dict[int, float] = {}

    @property
    def said(self) -> dict[int, Holdings]:
        peers = self._port.peers
        return {peer: holdings for peer, holdings in self._said.items() if peer in peers}

    def ask(self, own: Holdings) -> None:
        self._port.send(self._port.peers, own)
        for peer in self._port.peers:
            self._unanswered_since.setdefault(peer, self._port.timers.now)

    def hear(self, peer: int, holdings: Holdings) -> None:
        if len(holdings.snapshots) <= 1 + NEWER_SNAPSHOTS:
            self._said[peer] = holdings
            self._unanswered_since.pop(peer, None)

    def live(self) -> dict[int, Holdings | None]:
        """The peers that answer, or have not been asked for long."""
        port = self._port
        since = port.timers.now - _SILENT_TICKS * port.settings.resend_interval
        waits = self._unanswered_since
        return {p: self._said.get(p) for p in port.peers if waits.get(p, math.inf) > since}

    def lowest_height(self) -> float:
        return min((each.height if each else 0 for each in self.live().values()), default=math.inf)

    def floor(self) -> int:
        """A floor that some correct peer has reached."""
        floors = sorted((each.floor for each in self.said.values()), reverse=True)
        return max([1, *floors[self.f :]])

    @property
    def f(self) -> int:
        given, newest = self._port.given, self._port.newest
        return (newest if newest and newest.generation > given.generation else given).f

    def holders(self, digest: bytes) -> list[int]:
        return [
            peer
            for peer, holdings in self.live().items()
            if holdings and any(held.digest == digest for held in holdings.snapshots)
        ]
