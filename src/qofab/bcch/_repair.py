"""MISSING and RESEND: a node that hears of a longer list asks for the rest, with its proof."""

from collections.abc import Callable, Sequence

from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel.outbox import Outbox
from qofab._peers.fetch import Fetcher
from qofab._peers.positions import Claims
from qofab.bcch._history import ListStore
from qofab.bcch._lane import Lane
from qofab.bcch._messages import Missing, Proof, Resend
from qofab.events import FaultKind


class Repair:
    def __init__(
        self,
        outbox: Outbox,
        lanes: Sequence[Lane],
        store: ListStore,
        claims: Claims,
        accept: Callable[[int, Proof], None],
    ) -> None:
        """`accept` checks a peer's proof, and appends its batches."""
        self._outbox = outbox
        self._store = store
        self._lanes = lanes
        self._claims = claims
        self._fetchers = [_ListFetcher(outbox, lane, claims, accept) for lane in lanes]

    def need(self, cut: Sequence[int]) -> None:
        """The order waits for this cut, so some correct node holds it, whatever peers claim."""
        for fetcher, count in zip(self._fetchers, cut, strict=True):
            fetcher.needed = count

    def hurry(self) -> None:
        """Wait no longer for the echoes of batches that peers hold. They may be withheld."""
        for fetcher, claimed in zip(self._fetchers, self._claims.most, strict=True):
            fetcher.overdue = claimed

    def resend(self) -> bool:
        self.hurry()
        return any(each.wanted() and each.holders(each.lane.length) for each in self._fetchers)

    def advance(self) -> None:
        for fetcher, claimed in zip(self._fetchers, self._claims.most, strict=True):
            length = fetcher.lane.length
            if length < claimed or length < fetcher.needed or fetcher.under_way:
                fetcher.advance()

    def on_proof(self, peer: int, proof: Proof) -> None:
        if proof.well_formed(len(self._lanes)):
            first = proof.batches[0]
            self._fetchers[first.sender].receive(peer, first.label, len(proof.batches), proof)
        else:
            self._outbox.blame(peer, FaultKind.MALFORMED)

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


class _ListFetcher(Fetcher[Proof]):
    most = BATCHES_AHEAD

    def __init__(
        self, outbox: Outbox, lane: Lane, claims: Claims, accept: Callable[[int, Proof], None]
    ) -> None:
        super().__init__(outbox, f"ask list {lane.sender}")
        self.lane, self._claims, self._accept = lane, claims, accept
        self.needed = self.overdue = 0
        """The length that the next cut needs, and that which peers claimed at the last `hurry`."""

    def wanted(self) -> range:
        lane = self.lane
        if lane.length < self.needed:
            return range(lane.length, max(lane.horizon, lane.length + 1))
        if lane.length in lane.candidates and lane.length >= self.overdue:
            return range(0)  # The batch is here, and its echoes are most likely on their way.
        return range(
            lane.length, lane.horizon if lane.length < self._claims.most[lane.sender] else 0
        )

    def holders(self, item: int) -> list[int]:
        ahead = self._claims.ahead(self.lane.sender, item)
        return ahead or (list(self._outbox.links) if item < self.needed else [])

    def item_size(self) -> int:
        return self.lane.last_size

    def request(self, items: range) -> Missing:
        return Missing(self.lane.sender, items.start, items.stop)

    def take(self, peer: int, answer: Proof) -> None:
        self._accept(peer, answer)
