"""A leaver hands its backlog to the new members, piece by piece, and then may be stopped.

A member answers only once it holds the leaver's last block, and has stored the piece. An empty
piece comes last, so a leaver with no backlog learns the same.
"""

from collections.abc import Iterator
from functools import lru_cache, partial

import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import LEAVER_GENERATIONS, PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._kernel.timers import Backoff
from qofab._kernel.wire import message
from qofab._ledger.lineage import LONGEST_ADDRESS, cluster_of
from qofab._membership.backlog import Backlog, Drops, Inherited
from qofab._membership.place import Leaver, Place
from qofab._peers.positions import Positions
from qofab.cluster import Member
from qofab.errors import ConfigError
from qofab.events import Dropped, Retired

_SHARES_A_MEMBER = 4
"""A leaver may hand over this many shares for each member. A correct one lists about one."""


@message(63)
@attrs.frozen
class BacklogPiece:
    generation: int
    """The one that removed the sender."""
    index: int
    bodies: tuple[bytes, ...]
    address: bytes = b""
    """Where to answer. A newcomer has the first cluster's addresses only on one peer's word."""


@message(88)
@attrs.frozen
class BacklogAck:
    generation: int
    pieces: int


@message(89)
@attrs.frozen
class Farewell:
    generation: int


@attrs.frozen
class _HandoverProgress:
    """What one leaver has handed over so far."""

    generation: int
    pieces: int = 0
    count: int = 0
    size: int = 0
    gone: bool = False

    def plus(self, bodies: tuple[bytes, ...]) -> "_HandoverProgress":
        count, size = self.count + len(bodies), self.size + sum(map(len, bodies))
        return attrs.evolve(self, pieces=self.pieces + 1, count=count, size=size)


class _Allowance:
    """What the members take from a leaver. Both sides work it out alike."""

    def __init__(self, place: Place, generation: int) -> None:
        """A backlog may date from any cluster before the one that removed the leaver."""
        clusters = [cluster_of(place.journal, place.given, each) for each in range(generation)]
        self._count = _SHARES_A_MEMBER * max(c.n * c.limits.pending_payloads for c in clusters)
        self._size = _SHARES_A_MEMBER * max(c.n * c.limits.pending_bytes for c in clusters)
        self._largest = max(c.limits.max_payload for c in clusters)

    def covers(self, progress: _HandoverProgress) -> bool:
        return progress.count <= self._count and progress.size <= self._size

    def is_one_piece(self, bodies: tuple[bytes, ...]) -> bool:
        """The member may leave in turn, and must then fit the piece in a frame of its own."""
        sizes = list(map(len, bodies))
        return sum(sizes[:-1]) < PIECE_BYTES and max(sizes, default=0) <= self._largest


class Leaving(LastingPart):
    """The leaver's side."""

    messages = (BacklogAck,)

    def __init__(
        self, peers: PeerLinks, place: Place, positions: Positions, backlog: Backlog, drops: Drops
    ) -> None:
        super().__init__(peers)
        self._place = place
        self._positions = positions
        self._backlog = backlog
        self._drops = drops
        self._offered = _HandoverProgress(0)
        """The first pieces of the backlog, as many as the members will take."""
        self._stored: dict[int, int] = {}
        """How many pieces each member has stored."""
        self._pauses: dict[int, Backoff] = {}

    @property
    def _is_leaving(self) -> bool:
        return bool(self._place.left_by) and not (
            self._place.lacks_blocks or self._place.is_retired
        )

    def receive(self, link: int, answer: BacklogAck) -> None:
        is_news = answer.pieces > self._stored.get(link, 0)
        if self._is_leaving and answer.generation == self._offered.generation and is_news:
            self._stored[link] = answer.pieces
            self._pauses.pop(link, None)

    def advance(self) -> None:
        place = self._place
        if place.left_by != self._offered.generation:
            self._place.is_retired = False
        if not (self._is_leaving and place.newest):
            return
        if place.left_by != self._offered.generation:
            self._offered, self._stored, self._pauses = self._measure(), {}, {}
        links = [self._peers.link_of(member).number for member in place.newest.members]
        waiting = [link for link in links if self._stored.get(link, 0) <= self._offered.pieces]
        was_retired = self._journal.get(keys.RETIRED, int) == place.left_by
        if was_retired or len(links) - len(waiting) >= place.newest.quorum:
            self._retire()
            return
        for link in waiting:
            if (said := self._positions.of(link)) and said.history.entered >= place.entered:
                self._offer(link)

    def resend(self) -> bool:
        return self._is_leaving

    def _measure(self) -> _HandoverProgress:
        progress = _HandoverProgress(self._place.left_by)
        allowance = _Allowance(self._place, progress.generation)
        while progress.pieces < len(self._backlog):
            if not allowance.covers(more := progress.plus(self._piece(progress.pieces))):
                break
            progress = more
        return progress

    def _piece(self, index: int) -> tuple[bytes, ...]:
        return self._journal.undelivered(self._backlog.piece(index))

    def _offer(self, link: int) -> None:
        index = self._stored.get(link, 0)
        pause = self._pauses.setdefault(link, Backoff(self._peers.timers, longest=64))
        if pause.over:
            pause.fail()
            bodies = self._piece(index) if index < self._offered.pieces else ()
            address = (self._place.me.address or "").encode()
            self._peers.send([link], BacklogPiece(self._place.left_by, index, bodies, address))

    def _retire(self) -> None:
        for index in range(self._offered.pieces, len(self._backlog)):
            if bodies := self._piece(index):
                self._drops.report(Dropped(tuple(ids_of(bodies)), "left"))
        self._place.is_retired = True
        self._backlog.clear()
        self._journal.put(keys.RETIRED, self._place.left_by)
        self._peers.send(self._peers.links, Farewell(self._place.left_by))
        self._peers.emit(Retired())


class Inheriting(LastingPart):
    """A member's side. It takes a bounded amount from each leaver, as if from a client."""

    messages = (BacklogPiece, Farewell)

    def __init__(self, peers: PeerLinks, place: Place, backlog: Backlog) -> None:
        super().__init__(peers)
        self._place = place
        self._backlog = backlog
        self._allowance = lru_cache(LEAVER_GENERATIONS)(partial(_Allowance, place))
        self._return_addresses: dict[bytes, Member] = {}
        self._progress = {
            key.removeprefix(keys.INHERITED): progress
            for key, progress in self._journal.scan(keys.INHERITED, _HandoverProgress)
        }

    def awaited(self) -> list[Member]:
        """The leavers that have not said farewell."""
        leavers = self._place.leavers.values()
        members = [leaver.member for leaver in leavers if not self._progress_of(leaver).gone]
        return members + [self._return_addresses.get(each.public_key, each) for each in members]

    def receive(self, link: int, message: BacklogPiece | Farewell) -> Iterator[Inherited]:
        place, key = self._place, self._peers.links[link].key
        if not (leaver := place.leavers.get(key)):
            return
        progress = self._progress_of(leaver)
        if message.generation != progress.generation:
            return
        self._peers.wake()  # The leaver may be linked no more, or at another address.
        if isinstance(message, Farewell):
            self._store(key, attrs.evolve(progress, gone=True))
        elif place.is_member and place.entered > leaver.last.epoch:
            self._note_address(leaver, message.address)
            more, allowance = progress.plus(message.bodies), self._allowance(progress.generation)
            is_allowed = allowance.covers(more) and allowance.is_one_piece(message.bodies)
            if message.index == progress.pieces and is_allowed:
                self._backlog.append(message.bodies)
                self._store(key, progress := more)
                yield Inherited()
            self._peers.send([link], BacklogAck(progress.generation, progress.pieces))

    def advance(self) -> None:
        for key in self._progress.keys() - self._place.leavers.keys():
            del self._progress[key]
            self._journal.delete(keys.INHERITED + key)

    def _note_address(self, leaver: Leaver, address: bytes) -> None:
        """A removed key may name one address, and only to a node that has none it can trust."""
        cluster, key = leaver.cluster, leaver.member.public_key
        is_hearsay = not cluster.generation and cluster.number_of(self._place.me.public_key) is None
        if is_hearsay and key not in self._return_addresses and len(address) <= LONGEST_ADDRESS:
            try:
                self._return_addresses[key] = attrs.evolve(leaver.member, address=address.decode())
            except (ConfigError, UnicodeError):
                return

    def _progress_of(self, leaver: Leaver) -> _HandoverProgress:
        generation = leaver.cluster.generation + 1
        progress = self._progress.get(leaver.member.public_key)
        return (
            progress
            if progress and progress.generation == generation
            else _HandoverProgress(generation)
        )

    def _store(self, key: bytes, progress: _HandoverProgress) -> None:
        self._progress[key] = progress
        self._journal.put(keys.INHERITED + key, progress)
