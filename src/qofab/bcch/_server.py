"""Answers peers' requests for bodies and for batches, each within that peer's allowance."""

from collections import deque
from collections.abc import Iterator, Sequence

from qofab._base.ids import ID_SIZE, ids_of, split_ids
from qofab._base.limits import BATCHES_AHEAD, MAX_ITEMS
from qofab._kernel.links import Link
from qofab._kernel.outbox import Outbox
from qofab._kernel.wire import one_piece
from qofab.bcch._lane import Lane
from qofab.bcch._messages import Bodies, Missing, Proof, Resend, Want
from qofab.bcch._pool import Pool
from qofab.events import FaultKind


class Server:
    def __init__(self, outbox: Outbox, lanes: Sequence[Lane], pool: Pool) -> None:
        self._outbox = outbox
        self._lanes = lanes
        self._pool = pool
        self._read: deque[dict[bytes, bytes]] = deque(maxlen=2)
        """The deliveries last read, by id. A laggard asks for each in several pieces."""

    def on_missing(self, asker: int, missing: Missing) -> None:
        if missing.sender >= len(self._lanes):
            self._outbox.blame(asker, FaultKind.MALFORMED)
            return
        lane, link = self._lanes[missing.sender], self._outbox.links[asker]
        labels = range(missing.start, min(missing.stop, missing.start + BATCHES_AHEAD, lane.length))
        if labels and link.may_serve():
            proofs = tuple(one_piece(map(lane.proof, labels), Proof.size))
            link.charge(sum(map(Proof.size, proofs)), len(proofs))
            self._outbox.send((asker,), Resend(proofs), may_repeat=False)

    def on_want(self, asker: int, want: Want) -> None:
        link = self._outbox.links[asker]
        if len(want.ids) % ID_SIZE or len(want.ids) > MAX_ITEMS * ID_SIZE:
            self._outbox.blame(asker, FaultKind.MALFORMED)
        elif link.may_serve():
            bodies = tuple(one_piece(self._find(link, split_ids(want.ids)), len))
            link.charge(len(want.ids) + sum(map(len, bodies)), records=3)
            if bodies:
                self._outbox.send((asker,), Bodies(bodies), may_repeat=False)

    def _find(self, link: Link, ids: list[bytes]) -> Iterator[bytes]:
        """Bodies from the pool, and from stored deliveries until one is not found there."""
        journal, places, may_read = self._outbox.journal, [self._pool.bodies, *self._read], True
        for id in ids:
            body = next((place[id] for place in places if id in place), None)
            if body is None and may_read:
                found = journal.heights([id]) if link.may_serve() else {}
                may_read = found.get(id, 0) >= journal.floor
                if may_read:
                    payloads = journal.delivery(found[id]).payloads
                    link.charge(sum(map(len, payloads)), 4 + len(payloads) // 64)
                    self._read.append(dict(zip(ids_of(payloads), payloads, strict=True)))
                    places.insert(1, self._read[-1])
                    body = self._read[-1].get(id)
            if body is not None:
                yield body
