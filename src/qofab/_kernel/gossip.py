"""How far each peer says it has come.

Progress is a tuple of counters. A node tells its own to each peer that is not known to have as
much, once a tick, until that peer's answer says so. Nodes that are level say nothing.
"""

from collections.abc import Callable
from operator import lt
from typing import TypeAlias

import attrs

from qofab._kernel.context import Context

Counters: TypeAlias = tuple[int, ...]


@attrs.frozen
class Progress:
    counters: Counters
    answer_wanted: bool


class Gossip:
    def __init__(self, context: Context, kind: type[Progress], own: Callable[[], Counters]) -> None:
        self._context = context
        self._kind = kind
        self._own = own
        self._unheard = set(context.peers)
        self.claims = {peer: (0,) * len(own()) for peer in context.peers}
        """Hints only: a faulty peer may claim anything."""
        self.most = [0] * len(own())
        """The largest claim ever made for each counter."""
        context.handlers[kind] = self._on_progress
        context.resenders.append(self._tell)
        context.starters.append(lambda: self.ask(*context.peers))

    def hint(self, peer: int, index: int, count: int) -> None:
        """Another message shows that the peer's counter `index` has reached `count`."""
        claim = self.claims[peer]
        if count > claim[index]:
            self.claims[peer] = (*claim[:index], count, *claim[index + 1 :])
            self.most[index] = max(self.most[index], count)
            self._context.wake()

    def ask(self, *peers: int) -> None:
        self._context.send(peers, self._kind(self._own(), answer_wanted=True))

    def ahead(self, index: int, count: int) -> list[int]:
        """The peers that claim more than `count`."""
        return [peer for peer, claim in self.claims.items() if claim[index] > count]

    def _tell(self) -> bool:
        own = self._own()
        behind = [
            peer
            for peer, claim in self.claims.items()
            if peer in self._unheard or any(map(lt, claim, own))
        ]
        self.ask(*behind)
        return bool(behind)

    def _on_progress(self, sender: int, progress: Progress) -> None:
        own = self._own()
        if len(progress.counters) != len(own):
            self._context.blame(sender, "malformed")
            return
        if progress.counters != own:
            self._context.wake()
        self._unheard.discard(sender)
        self.claims[sender] = progress.counters
        self.most = list(map(max, self.most, progress.counters))
        if progress.answer_wanted:
            self._context.send((sender,), self._kind(own, answer_wanted=False))
