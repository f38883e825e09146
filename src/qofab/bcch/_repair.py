"""MISSING and RESEND: a node that hears of a longer list asks for the rest, with its proof."""

from collections.abc import Sequence
from functools import partial

from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel.epoch import Epoch
from qofab._kernel.fetch import Request
from qofab._kernel.gossip import Gossip
from qofab._kernel.outbox import Outbox
from qofab.bcch._history import ListStore
from qofab.bcch._lane import Lane
from qofab.bcch._messages import Missing, Resend
from qofab.events import FaultKind


class Repair:
    def __init__(
        self, epoch: Epoch, outbox: Outbox, lanes: Sequence[Lane], store: ListStore, gossip: Gossip
    ) -> None:
        self._outbox = outbox
        self._store = store
        self._peers = epoch.peers
        self._lanes = lanes
        self._gossip = gossip
        self._requests = [Request(epoch, outbox, f"ask list {lane.sender}") for lane in lanes]
        self._needed: Sequence[int] = [0] * len(lanes)
        self._overdue = [0] * len(lanes)
        """The lengths that peers had claimed by the last tick."""

    def need(self, cut: Sequence[int]) -> None:
        """The order waits for this cut, so some correct node holds it, whatever peers claim."""
        self._needed = cut

    def answered(self, peer: int, sender: int, *, useful: bool) -> None:
        self._requests[sender].answered(peer, useful=useful)

    def resend(self) -> bool:
        self._overdue = list(self._gossip.most)
        return any(map(self._sources, self._lanes))

    def advance(self) -> None:
        for lane, request, claimed, needed in zip(
            self._lanes, self._requests, self._gossip.most, self._needed, strict=True
        ):
            if lane.length < claimed or lane.length < needed or request.under_way:
                request.pursue(self._sources(lane), partial(_missing, lane))

    def on_missing(self, asker: int, missing: Missing) -> None:
        if missing.sender >= len(self._lanes):
            self._outbox.blame(asker, FaultKind.MALFORMED)
            return
        length, link = self._lanes[missing.sender].length, self._outbox.links[asker]
        stop = min(missing.stop, missing.start + BATCHES_AHEAD, length)
        if missing.start < stop and link.may_serve():
            proof = self._store.proof(missing.sender, missing.start, stop)
            link.charge(proof.wire_size(), len(proof.batches) + 1)
            self._outbox.send((asker,), Resend(proof), may_repeat=False)

    def _sources(self, lane: Lane) -> Sequence[int]:
        ahead = self._gossip.ahead(lane.sender, lane.length)
        if lane.length < self._needed[lane.sender]:
            return ahead or self._peers
        if lane.length in lane.candidates and lane.length >= self._overdue[lane.sender]:
            return ()  # The batch is here, and its echoes are most likely on their way.
        return ahead if lane.length < lane.horizon else ()


def _missing(lane: Lane, size: int) -> tuple[Missing, int]:
    """As many batches as make an answer of about `size` bytes, if they are like the last."""
    count = max(min(size // lane.last_size, lane.horizon - lane.length), 1)
    return Missing(lane.sender, lane.length, lane.length + count), count * lane.last_size
