"""MISSING and RESEND: a node that hears of a longer list fetches the rest, with proofs."""

from collections.abc import Sequence

from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel.epoch import Epoch
from qofab._kernel.fetch import Request
from qofab._kernel.gossip import Gossip
from qofab._kernel.outbox import Outbox
from qofab._kernel.wire import one_piece
from qofab.bcch._lane import Lane
from qofab.bcch._messages import Missing, Proof, Resend
from qofab.events import FaultKind


class Repair:
    def __init__(self, epoch: Epoch, outbox: Outbox, lanes: Sequence[Lane], gossip: Gossip) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._lanes = lanes
        self._gossip = gossip
        self._requests = [
            Request(epoch, outbox.timers, f"ask list {each.sender}") for each in lanes
        ]
        self._needed: Sequence[int] = [0] * len(lanes)

    def need(self, cut: Sequence[int]) -> None:
        """The order waits for this cut, so some correct node holds it, whatever peers claim."""
        self._needed = cut

    def answered(self, peer: int, sender: int) -> None:
        self._requests[sender].answered(peer)

    def resend(self) -> bool:
        return any(map(self._sources, self._lanes))

    def advance(self) -> None:
        for lane, request, claimed, needed in zip(
            self._lanes, self._requests, self._gossip.most, self._needed, strict=True
        ):
            short = lane.length < claimed or lane.length < needed
            if not short or not (sources := self._sources(lane)):
                request.withdraw()
            elif (peer := request.next_peer(sources)) is not None:
                self._outbox.send((peer,), Missing(lane.sender, lane.length, lane.horizon))

    def _sources(self, lane: Lane) -> Sequence[int]:
        if lane.length < self._needed[lane.sender]:
            return self._gossip.ahead(lane.sender, lane.length) or self._epoch.peers
        return self._gossip.ahead(lane.sender, lane.length) if lane.length < lane.horizon else ()

    def on_missing(self, asker: int, missing: Missing) -> None:
        if missing.sender >= len(self._lanes):
            self._outbox.blame(asker, FaultKind.MALFORMED)
            return
        lane = self._lanes[missing.sender]
        labels = range(missing.start, min(missing.stop, missing.start + BATCHES_AHEAD, lane.length))
        if labels and self._outbox.links[asker].may_serve():
            proofs = tuple(one_piece(map(lane.proof, labels), _size))
            self._outbox.links[asker].charge(sum(map(_size, proofs)), len(proofs))
            self._outbox.send((asker,), Resend(proofs))


def _size(proof: Proof) -> int:
    return len(proof.batch.ids) + len(proof.batch.marks) + 72 * len(proof.certificate) + 96
