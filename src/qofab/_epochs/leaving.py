"""A leaver hands its backlog to the new members, piece by piece, and then may be stopped.

A member answers only once it holds the leaver's last block, and has stored the piece. An empty
piece comes last, so a leaver with no backlog learns the same.
"""

from itertools import compress

import attrs

from qofab._base.ids import ids_of
from qofab._epochs.backlog import Backlog
from qofab._epochs.news import News
from qofab._epochs.place import Leaver, Place
from qofab._epochs.post import Post, Service
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.links import Backoff
from qofab._kernel.wire import message
from qofab.cluster import Member
from qofab.events import Retired

_SHARES_A_MEMBER = 4
"""A leaver may hand over this many shares for each member. A correct one lists about one."""


@message(63)
@attrs.frozen
class Bequest:
    generation: int
    """The one that removed the sender."""
    index: int
    bodies: tuple[bytes, ...]


@message(88)
@attrs.frozen
class Inherited:
    generation: int
    pieces: int


@message(89)
@attrs.frozen
class Farewell:
    generation: int


class Leaving(Service):
    """The leaver's side."""

    messages = (Inherited,)

    def __init__(
        self, post: Post, journal: Journal, place: Place, backlog: Backlog, news: News
    ) -> None:
        self._post = post
        self._journal = journal
        self._place = place
        self._backlog = backlog
        self._news = news
        self._stored: dict[int, int] = {}
        """How many pieces each member has stored."""
        self._pauses: dict[int, Backoff] = {}

    @property
    def _is_leaving(self) -> bool:
        return bool(self._place.left_by) and not (self._place.lacks_blocks or self._news.retired)

    def receive(self, link: int, answer: Inherited) -> None:
        is_news = answer.pieces > self._stored.get(link, 0)
        if self._is_leaving and answer.generation == self._place.left_by and is_news:
            self._stored[link] = answer.pieces
            self._pauses.pop(link, None)

    def advance(self) -> None:
        place = self._place
        if not place.left_by:
            self._news.retired, self._stored, self._pauses = False, {}, {}
        if not (self._is_leaving and place.newest):
            return
        links = list(map(self._post.number, place.newest.members))
        waiting = [link for link in links if self._stored.get(link, 0) <= len(self._backlog)]
        was_retired = self._journal.get(keys.RETIRED, int) == place.left_by
        if was_retired or len(links) - len(waiting) >= place.newest.quorum:
            self._retire()
            return
        for link in waiting:
            if (claim := self._news.claims.get(link)) and claim.entered >= place.entered:
                self._offer(link)

    def resend(self) -> bool:
        return self._is_leaving

    def _offer(self, link: int) -> None:
        tick, index = self._post.tick, self._stored.get(link, 0)
        pause = self._pauses.setdefault(link, Backoff(self._post.timers, tick, 64 * tick))
        if pause.over:
            pause.fail()
            bodies = self._backlog.piece(index) if index < len(self._backlog) else ()
            delivered = self._journal.heights(ids := ids_of(bodies))
            bodies = tuple(compress(bodies, [id not in delivered for id in ids]))
            self._post.send([link], Bequest(self._place.left_by, index, bodies))

    def _retire(self) -> None:
        self._news.retired = True
        self._backlog.clear()
        self._journal.put(keys.RETIRED, self._place.left_by)
        self._post.send(self._post.linked, Farewell(self._place.left_by))
        self._post.effects.append(Retired())


@attrs.frozen
class _Estate:
    """What one leaver has handed over so far."""

    generation: int
    pieces: int = 0
    count: int = 0
    size: int = 0
    gone: bool = False


class Inheriting(Service):
    """A member's side. It takes a bounded amount from each leaver, as if from a client."""

    messages = (Bequest, Farewell)

    def __init__(self, post: Post, journal: Journal, place: Place, backlog: Backlog) -> None:
        self._post = post
        self._journal = journal
        self._place = place
        self._backlog = backlog
        self._estates = {
            key.removeprefix(keys.ESTATE): estate
            for key, estate in journal.scan(keys.ESTATE, _Estate)
        }

    def awaited(self) -> list[Member]:
        """The leavers that have not said farewell."""
        leavers = self._place.leavers.values()
        return [leaver.member for leaver in leavers if not self._estate(leaver).gone]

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
            if message.index == estate.pieces:
                estate = self._inherit(leaver, estate, message.bodies)
            self._post.send([link], Inherited(estate.generation, estate.pieces))

    def advance(self) -> None:
        for key in self._estates.keys() - self._place.leavers.keys():
            del self._estates[key]
            self._journal.delete(keys.ESTATE + key)

    def _inherit(self, leaver: Leaver, estate: _Estate, bodies: tuple[bytes, ...]) -> _Estate:
        count, size = estate.count + max(len(bodies), 1), estate.size + sum(map(len, bodies))
        shares, limits = _SHARES_A_MEMBER * leaver.cluster.n, leaver.cluster.limits
        if count > shares * limits.pending_payloads or size > shares * limits.pending_bytes:
            return estate
        self._backlog.append(bodies)
        estate = _Estate(estate.generation, estate.pieces + 1, count, size)
        self._store(leaver.member.public_key, estate)
        return estate

    def _estate(self, leaver: Leaver) -> _Estate:
        generation = leaver.cluster.generation + 1
        estate = self._estates.get(leaver.member.public_key)
        return estate if estate and estate.generation == generation else _Estate(generation)

    def _store(self, key: bytes, estate: _Estate) -> None:
        self._estates[key] = estate
        self._journal.put(keys.ESTATE + key, estate)
