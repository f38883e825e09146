"""How far each peer says it has come.

A node announces a tuple of counters, such as the lengths of its lists. It does so once a tick to
each peer that is not known to have as much, until that peer's answer says that it has. Nodes that
are level say nothing.
"""

from collections.abc import Iterable
from operator import lt
from typing import TypeAlias

import attrs

from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab.events import FaultKind

Counters: TypeAlias = tuple[int, ...]


@attrs.frozen
class Announcement:
    counters: Counters
    answer_wanted: bool


class Gossip:
    """Its owner passes in this node's `own` counters, of which there are `size`."""

    def __init__(self, epoch: Epoch, outbox: Outbox, kind: type[Announcement], size: int) -> None:
        self._outbox = outbox
        self._kind = kind
        self._unheard = set(epoch.peers)
        self.claims = dict.fromkeys(epoch.peers, (0,) * size)
        """Hints only: a faulty peer may claim anything."""
        self.most = [0] * size
        """The largest claim ever made for each counter."""

    def hint(self, peer: int, index: int, count: int) -> None:
        """Another message shows that the peer's counter `index` has reached `count`."""
        claim = self.claims[peer]
        if count > claim[index]:
            self.claims[peer] = (*claim[:index], count, *claim[index + 1 :])
            self.most[index] = max(self.most[index], count)
            self._outbox.timers.need_tick()

    def ask(self, peers: Iterable[int], own: Counters) -> None:
        self._outbox.send(peers, self._kind(own, answer_wanted=True))

    def ahead(self, index: int, count: int) -> list[int]:
        """The peers that claim more than `count`."""
        return [peer for peer, claim in self.claims.items() if claim[index] > count]

    def heard_at(self, index: int, count: int) -> int:
        """How many peers have said that their counter `index` is `count`."""
        heard = self.claims.keys() - self._unheard
        return sum(self.claims[peer][index] == count for peer in heard)

    def resend(self, own: Counters) -> bool:
        behind = [
            peer
            for peer, claim in self.claims.items()
            if peer in self._unheard or any(map(lt, claim, own))
        ]
        self.ask(behind, own)
        return bool(behind)

    def receive(self, sender: int, said: Announcement, own: Counters) -> None:
        if len(said.counters) != len(own):
            self._outbox.blame(sender, FaultKind.MALFORMED)
            return
        if said.counters != own:
            self._outbox.timers.need_tick()
        self._unheard.discard(sender)
        self.claims[sender] = said.counters
        self.most = list(map(max, self.most, said.counters))
        if said.answer_wanted:
            self._outbox.send((sender,), self._kind(own, answer_wanted=False))
