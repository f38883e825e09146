"""A leaver hands its backlog to the new members, piece by piece, and then may be stopped.

A member answers only once it holds the leaver's last block, and has stored the piece. An empty
piece comes last, so a leaver with no backlog learns the same.
"""

from functools import lru_cache, partial

import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import LEAVER_GENERATIONS, PIECE_BYTES
from qofab._kernel import keys
from qofab._kernel.links import Backoff
from qofab._kernel.wire import message
from qofab._ledger.lineage import LONGEST_ADDRESS, cluster_of
from qofab._membership.backlog import Backlog
from qofab._membership.drops import Drops
from qofab._membership.news import News
from qofab._membership.place import Leaver, Place
from qofab._membership.post import Post, Service
from qofab.cluster import Member
from qofab.errors import ConfigError
from qofab.events import Dropped, Retired

_SHARES_A_MEMBER = 4
"""A leaver may hand over this many shares for each member. A correct one lists about one."""


@message(63)
@attrs.frozen
class Bequest:
    generation: int
    """The one that removed the sender."""
    index: int
    bodies: tuple[bytes, ...]
    address: bytes = b""
    """Where to answer. A newcomer has the first cluster's addresses only on one peer's word."""


@message(88)
@attrs.frozen
class Inherited:
    generation: int
    pieces: int


@message(89)
@attrs.frozen
class Farewell:
    generation: int


@attrs.frozen
class _Estate:
    """What one leaver has handed over so far."""

    generation: int
    pieces: int = 0
    count: int = 0
    size: int = 0
    gone: bool = False

    def plus(self, bodies: tuple[bytes, ...]) -> "_Estate":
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

    def covers(self, estate: _Estate) -> bool:
        return estate.count <= self._count and estate.size <= self._size

    def is_one_piece(self, bodies: tuple[bytes, ...]) -> bool:
        """The heir may leave in turn, and must then fit the piece in a frame of its own."""
        sizes = list(map(len, bodies))
        return sum(sizes[:-1]) < PIECE_BYTES and max(sizes, default=0) <= self._largest


class Leaving(Service):
    """The leaver's side."""

    messages = (Inherited,)

    def __init__(
        self, post: Post, place: Place, backlog: Backlog, news: News, drops: Drops
    ) -> None:
        super().__init__(post, place)
        self._backlog = backlog
        self._news = news
        self._drops = drops
        self._estate = _Estate(0)
        """The first pieces of the backlog, as many as the members will take."""
        self._stored: dict[int, int] = {}
        """How many pieces each member has stored."""
        self._pauses: dict[int, Backoff] = {}

    @property
    def _is_leaving(self) -> bool:
        return bool(self._place.left_by) and not (self._place.lacks_blocks or self._news.retired)

    def receive(self, link: int, answer: Inherited) -> None:
        is_news = answer.pieces > self._stored.get(link, 0)
        if self._is_leaving and answer.generation == self._estate.generation and is_news:
            self._stored[link] = answer.pieces
            self._pauses.pop(link, None)

    def advance(self) -> None:
        place = self._place
        if place.left_by != self._estate.generation:
            self._news.retired = False
        if not (self._is_leaving and place.newest):
            return
        if place.left_by != self._estate.generation:
            self._estate, self._stored, self._pauses = self._measure(), {}, {}
        links = list(map(self._post.number, place.newest.members))
        waiting = [link for link in links if self._stored.get(link, 0) <= self._estate.pieces]
        was_retired = self._journal.get(keys.RETIRED, int) == place.left_by
        if was_retired or len(links) - len(waiting) >= place.newest.quorum:
            self._retire()
            return
        for link in waiting:
            if (claim := self._news.claims.get(link)) and claim.entered >= place.entered:
                self._offer(link)

    def resend(self) -> bool:
        return self._is_leaving

    def _measure(self) -> _Estate:
        estate = _Estate(self._place.left_by)
        allowance = _Allowance(self._place, estate.generation)
        while estate.pieces < len(self._backlog):
            if not allowance.covers(more := estate.plus(self._piece(estate.pieces))):
                break
            estate = more
        return estate

    def _piece(self, index: int) -> tuple[bytes, ...]:
        return self._journal.undelivered(self._backlog.piece(index))

    def _offer(self, link: int) -> None:
        tick, index = self._post.tick, self._stored.get(link, 0)
        pause = self._pauses.setdefault(link, Backoff(self._post.timers, tick, 64 * tick))
        if pause.over:
            pause.fail()
            bodies = self._piece(index) if index < self._estate.pieces else ()
            address = (self._place.me.address or "").encode()
            self._post.send([link], Bequest(self._place.left_by, index, bodies, address))

    def _retire(self) -> None:
        for index in range(self._estate.pieces, len(self._backlog)):
            if bodies := self._piece(index):
                self._drops.report(Dropped(tuple(ids_of(bodies)), "left"))
        self._news.retired = True
        self._backlog.clear()
        self._journal.put(keys.RETIRED, self._place.left_by)
        self._post.send(self._post.linked, Farewell(self._place.left_by))
        self._post.effects.append(Retired())


class Inheriting(Service):
    """A member's side. It takes a bounded amount from each leaver, as if from a client."""

    messages = (Bequest, Farewell)

    def __init__(self, post: Post, place: Place, backlog: Backlog) -> None:
        super().__init__(post, place)
        self._backlog = backlog
        self._allowance = lru_cache(LEAVER_GENERATIONS)(partial(_Allowance, place))
        self._return_addresses: dict[bytes, Member] = {}
        self._estates = {
            key.removeprefix(keys.ESTATE): estate
            for key, estate in self._journal.scan(keys.ESTATE, _Estate)
        }

    def awaited(self) -> list[Member]:
        """The leavers that have not said farewell."""
        leavers = self._place.leavers.values()
        members = [leaver.member for leaver in leavers if not self._estate(leaver).gone]
        return members + [self._return_addresses.get(each.public_key, each) for each in members]

    def receive(self, link: int, message: Bequest | Farewell) -> None:
        place, key = self._place, self._post.linked[link].public_key
        if not (leaver := place.leavers.get(key)):
            return
        estate = self._estate(leaver)
        if message.generation != estate.generation:
            return
        if isinstance(message, Farewell):
            self._store(key, attrs.evolve(estate, gone=True))
        elif place.is_member and place.entered > leaver.last.epoch:
            self._note_address(leaver, message.address)
            more, allowance = estate.plus(message.bodies), self._allowance(estate.generation)
            is_allowed = allowance.covers(more) and allowance.is_one_piece(message.bodies)
            if message.index == estate.pieces and is_allowed:
                self._backlog.append(message.bodies)
                self._store(key, estate := more)
            self._post.send([link], Inherited(estate.generation, estate.pieces))

    def advance(self) -> None:
        for key in self._estates.keys() - self._place.leavers.keys():
            del self._estates[key]
            self._journal.delete(keys.ESTATE + key)

    def _note_address(self, leaver: Leaver, address: bytes) -> None:
        """A removed key may name one address, and only to a node that has none it can trust."""
        cluster, key = leaver.cluster, leaver.member.public_key
        is_hearsay = not cluster.generation and cluster.number_of(self._place.me.public_key) is None
        if is_hearsay and key not in self._return_addresses and len(address) <= LONGEST_ADDRESS:
            try:
                self._return_addresses[key] = attrs.evolve(leaver.member, address=address.decode())
            except (ConfigError, UnicodeError):
                return

    def _estate(self, leaver: Leaver) -> _Estate:
        generation = leaver.cluster.generation + 1
        estate = self._estates.get(leaver.member.public_key)
        return estate if estate and estate.generation == generation else _Estate(generation)

    def _store(self, key: bytes, estate: _Estate) -> None:
        self._estates[key] = estate
        self._journal.put(keys.ESTATE + key, estate)
