"""Trading closing certificates, by which a node learns of the epochs that it has missed.

A position that shows fewer epochs than this node knows is itself the request. A node that is not
running an epoch asks all its peers, and a member asks each leaver until that knows it has left.
"""

import attrs

from qofab._base.limits import CLOSINGS_A_PIECE, SUCCESSOR_BYTES
from qofab._kernel import keys
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._kernel.wire import message
from qofab._ledger import lineage
from qofab._membership.place import Place
from qofab._peers.positions import Heard, Positions
from qofab._proofs.closing import Closing
from qofab._sync.snapshot_store import is_installing
from qofab.cluster import Cluster
from qofab.errors import FormatError
from qofab.events import FaultKind


@message(57)
@attrs.frozen
class Closings:
    """The certificates from epoch `start` on, with the first cluster if the peer lacks it."""

    first: bytes
    start: int
    closings: tuple[bytes, ...]


class ClosingExchange(LastingPart):
    messages = (Closings,)
    inputs = (Heard,)

    def __init__(self, peers: PeerLinks, place: Place, positions: Positions) -> None:
        super().__init__(peers)
        self._place = place
        self._positions = positions
        self._answers: list[tuple[int, Closings]] = []
        self._told = place.known, place.entered
        self.source: int | None = None
        """The peer that is halfway through giving this node the certificates. It stays linked."""

    def take(self, heard: Heard) -> None:
        link, known, place = heard.link, heard.position.history.known, self._place
        if known >= place.known or (start := max(known - 1, 0)) < self._first_served(link):
            return
        epochs = range(start, min(place.known - 1, start + CLOSINGS_A_PIECE))
        found = (bytes(lineage.closing_of(self._journal, epoch)) for epoch in epochs)
        closings = self._peers.links[link].serve(found, len, lambda each: len(each) + 4096)
        if closings or (not epochs and self._peers.links[link].may_serve()):
            first = b"" if known else bytes(lineage.cluster_of(self._journal, place.given, 0))
            self._peers.links[link].charge(len(first))
            self._peers.send((link,), Closings(first, start, closings), may_repeat=False)

    def receive(self, link: int, answer: Closings) -> None:
        self._answers.append((link, answer))  # The running epoch may end only in `advance`.

    def advance(self) -> None:
        answers, self._answers = self._answers, []
        for link, answer in answers:
            self._learn(link, answer)
        place = self._place
        if (place.known, place.entered) != self._told and not place.is_retired:
            self._told = place.known, place.entered
            self._peers.ask_position(self._peers.links)
            self._peers.timers.note_progress()

    def resend(self) -> bool:
        place, links = self._place, self._peers.links
        if place.is_retired:
            return False
        is_behind = not (place.is_member and place.is_current)
        waiting = [link for link in links if is_behind or self._must_learn_it_left(link)]
        self._peers.ask_position(waiting)
        return bool(waiting)

    def _must_learn_it_left(self, link: int) -> bool:
        leaver, said = (
            self._place.leavers.get(self._peers.links[link].key),
            self._positions.of(link),
        )
        return leaver is not None and not (said and said.history.known > leaver.last.epoch + 1)

    def _first_served(self, link: int) -> int:
        """A member behind the floor skips those epochs. A leaver gets no snapshot, so it cannot."""
        if is_installing(self._journal):
            return self._place.known
        if self._peers.links[link].key in self._place.leavers:
            return self._journal.get(keys.SKIPPED, int) or 0
        if (floor := self._journal.floor) == 1:
            return 0
        return lineage.span_at(self._journal, self._place.given, floor).cluster.epoch - 1

    def _learn(self, link: int, answer: Closings) -> None:
        place, before = self._place, self._place.known
        try:
            if answer.first and not before:
                place.learn_first(lineage.read_first(answer.first, place.given.chain))
            for epoch, data in enumerate(answer.closings[:CLOSINGS_A_PIECE], answer.start):
                if place.newest and epoch == place.newest.epoch:
                    place.learn(_verified(place.newest, data))
        except FormatError:
            self._peers.blame(link, FaultKind.BAD_CERTIFICATE)
        if place.known > before:
            said = self._positions.of(link)
            self.source = link if said and said.history.known > place.known else None


def _verified(cluster: Cluster, data: bytes) -> Closing:
    if len(data) > SUCCESSOR_BYTES + 1024 + 66 * cluster.n:
        raise FormatError("it is too long")
    closing = Closing.from_bytes(data)
    if closing.epoch != cluster.epoch or not closing.verify(cluster):
        raise FormatError("it does not close the epoch")
    return closing
