"""MISSING and RESEND: a node that hears of a longer list fetches the rest, with proofs."""

from collections.abc import Callable, Sequence

from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel.context import Context
from qofab._kernel.gossip import Gossip
from qofab._kernel.request import Request
from qofab._kernel.wire import one_piece
from qofab.bcch._lane import Lane
from qofab.bcch._messages import Missing, Proof, Resend


class Repair:
    def __init__(
        self,
        context: Context,
        lanes: Sequence[Lane],
        gossip: Gossip,
        accept: Callable[[int, Proof], bool],
    ) -> None:
        self._context = context
        self._lanes = lanes
        self._gossip = gossip
        self._accept = accept
        self._requests = [Request(context, f"ask list {lane.sender}") for lane in lanes]
        self.needed: Sequence[int] = [0] * len(lanes)
        """The cut that the order waits for."""
        context.handlers |= {Missing: self._on_missing, Resend: self._on_resend}
        context.resenders.append(lambda: any(map(self._sources, lanes)))

    def advance(self) -> None:
        for lane, request, claimed, needed in zip(
            self._lanes, self._requests, self._gossip.most, self.needed, strict=True
        ):
            short = lane.length < claimed or lane.length < needed
            if not short or not (sources := self._sources(lane)):
                request.withdraw()
            elif (peer := request.next_peer(sources)) is not None:
                self._context.send((peer,), Missing(lane.sender, lane.length, lane.horizon))

    def _sources(self, lane: Lane) -> Sequence[int]:
        if lane.length < self.needed[lane.sender]:
            return self._gossip.ahead(lane.sender, lane.length) or self._context.peers
        return self._gossip.ahead(lane.sender, lane.length) if lane.length < lane.horizon else ()

    def _on_missing(self, asker: int, missing: Missing) -> None:
        if missing.sender >= len(self._lanes):
            self._context.blame(asker, "malformed")
            return
        lane = self._lanes[missing.sender]
        labels = range(missing.start, min(missing.stop, missing.start + BATCHES_AHEAD, lane.length))
        if labels and self._context.admit_request(asker):
            proofs = tuple(one_piece(map(lane.proof, labels), _size))
            self._context.charge(asker, sum(map(_size, proofs)), len(proofs))
            self._context.send((asker,), Resend(proofs))

    def _on_resend(self, peer: int, resend: Resend) -> None:
        for proof in resend.proofs:
            if proof.batch.sender >= len(self._lanes):
                self._context.blame(peer, "malformed")
                return
            lane = self._lanes[proof.batch.sender]
            if proof.batch.label == lane.length < lane.horizon:
                if not self._accept(peer, proof):
                    return
                self._requests[lane.sender].answered(peer)


def _size(proof: Proof) -> int:
    return len(proof.batch.ids) + len(proof.batch.marks) + 72 * len(proof.certificate) + 96
