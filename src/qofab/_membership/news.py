"""Telling peers how far this node is in the chain of epochs, and trading closing certificates.

A member tells each member or leaver that is behind, until that one's answer shows it level. A node
that is not running an epoch asks all its peers. In a chain that has never changed, nobody begins.
"""

from collections.abc import Callable

import attrs

from qofab._base.limits import CLOSINGS_A_PIECE, SUCCESSOR_BYTES
from qofab._kernel import keys
from qofab._kernel.wire import message, one_piece
from qofab._ledger import lineage
from qofab._membership.place import Place
from qofab._membership.post import Post, Service
from qofab._proofs.closing import Closing
from qofab._sync.install import Install
from qofab.cluster import Cluster
from qofab.errors import FormatError
from qofab.events import FaultKind


@message(56)
@attrs.frozen
class Position:
    known: int
    """How many epochs the sender knows of."""
    entered: int
    answer_wanted: bool


@message(57)
@attrs.frozen
class Closings:
    """The certificates from epoch `start` on, with the first cluster if the peer lacks it."""

    first: bytes
    start: int
    closings: tuple[bytes, ...]


class News(Service):
    messages = (Position, Closings)

    def __init__(
        self,
        post: Post,
        place: Place,
        learn: Callable[[Closing], None],
        blame: Callable[[int, str], None],
        tell_floor: Callable[[int], None],
    ) -> None:
        super().__init__(post, place)
        self._tell_floor = tell_floor
        self._learn = learn
        self._blame = blame
        self.claims: dict[int, Position] = {}
        """Hints only: a faulty peer may claim anything."""
        self.source: int | None = None
        """The peer that is halfway through giving this node the certificates."""
        self.retired = False
        self._out_of_step: set[int] = set()
        self._told = 1, 0

    def other_epoch(self, link: int) -> None:
        """The peer has sent a frame of an epoch that is not running here."""
        self._out_of_step.add(link)
        self._post.timers.need_tick()

    def receive(self, link: int, message: Position | Closings) -> None:
        if isinstance(message, Position):
            self._on_position(link, message)
        else:
            self._on_closings(link, message)

    def advance(self) -> None:
        if (own := (self._place.known, self._place.entered)) != self._told and not self.retired:
            self._told = own
            self._tell(list(self._post.linked), answer_wanted=True)
            self._post.timers.note_progress()

    def resend(self) -> bool:
        place, linked = self._place, self._post.linked
        if self.retired:
            waiting = []
        elif not (place.is_member and place.is_current):
            waiting = list(linked)
        else:
            waiting = [link for link in linked if place.entered and self._must_be_told(link)]
        self._tell(sorted(self._out_of_step.union(waiting)), answer_wanted=True)
        self._out_of_step = set()
        return bool(waiting)

    def _must_be_told(self, link: int) -> bool:
        place, key = self._place, self._post.linked[link].public_key
        claim = self.claims.get(link)
        if leaver := place.leavers.get(key):
            return not (claim and claim.known > leaver.last.epoch + 1)
        is_member = place.cluster.number_of(key) is not None
        return is_member and not (claim and claim.entered >= place.entered)

    def _tell(self, links: list[int], *, answer_wanted: bool) -> None:
        self._post.send(links, Position(self._place.known, self._place.entered, answer_wanted))

    def _on_position(self, link: int, position: Position) -> None:
        self.claims[link], known = position, self._place.known
        self._out_of_step.discard(link)
        if position.answer_wanted or position.known > known:
            self._tell([link], answer_wanted=False)
        if position.known < known and self._post.may_serve(link):
            start = max(position.known - 1, 0)
            if start < self._first_served(link):
                self._tell_floor(link)
                return
            epochs = range(start, min(known - 1, start + CLOSINGS_A_PIECE))
            closings = (bytes(lineage.closing_of(self._journal, epoch)) for epoch in epochs)
            first = lineage.cluster_of(self._journal, self._place.given, 0)
            answer = Closings(
                b"" if position.known else bytes(first), start, tuple(one_piece(closings, len))
            )
            self._post.charge(link, sum(len(each) + 4096 for each in answer.closings))
            self._post.send([link], answer)

    def _first_served(self, link: int) -> int:
        """A member behind the floor skips those epochs. A leaver gets no snapshot, so it cannot."""
        if self._journal.get(keys.INSTALL, Install):
            return self._place.known
        if self._post.linked[link].public_key in self._place.leavers:
            return self._journal.get(keys.SKIPPED, int) or 0
        if (floor := self._journal.floor) == 1:
            return 0
        return lineage.span_at(self._journal, self._place.given, floor).cluster.epoch - 1

    def _on_closings(self, link: int, answer: Closings) -> None:
        place, before = self._place, self._place.known
        try:
            if answer.first and not before:
                place.learn_first(lineage.read_first(answer.first, place.given.chain))
            for epoch, data in enumerate(answer.closings[:CLOSINGS_A_PIECE], answer.start):
                if place.newest and epoch == place.newest.epoch:
                    self._learn(_verified(place.newest, data))
        except FormatError:
            self._blame(link, FaultKind.BAD_CERTIFICATE)
        if place.known > before:
            claim = self.claims.get(link)
            self.source = link if claim and claim.known > place.known else None


def _verified(cluster: Cluster, data: bytes) -> Closing:
    if len(data) > SUCCESSOR_BYTES + 1024 + 66 * cluster.n:
        raise FormatError("it is too long")
    closing = Closing.from_bytes(data)
    if closing.epoch != cluster.epoch or not closing.verify(cluster):
        raise FormatError("it does not close the epoch")
    return closing
