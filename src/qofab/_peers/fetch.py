"""Asking peers for what this node lacks, so that none can stall it and no link is swamped.

To fetch a new kind of thing, write two messages, a `Fetcher` that says what is wanted and checks
the answers, and in the answering part one call of `Link.serve`. `_sync.download` has examples.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Generic, TypeVar

import attrs

from qofab._base.limits import MAX_ITEMS, MIB, PIECE_BYTES
from qofab._kernel.links import Link, typical
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.timers import Backoff

A = TypeVar("A")

_ASSUMED_RATE = MIB
"""Bytes a second, until a correct peer's link has been measured."""
_MOST_QUESTIONS = 32
"""On one link. A faulty peer can leave each open for ever, and small ones hardly fill a window."""


class QuestionState(Enum):
    OPEN = auto()
    LATE = auto()
    """A typical peer would have answered by now. Another may be asked, but this one not again."""
    LOST = auto()
    """The peer will not answer."""


class Question:
    """A request that is under way. Its answer, of about `size` bytes, counts against the window."""

    def __init__(self, outbox: Outbox | PeerLinks, peer: int, request: object, size: int) -> None:
        if outbox.links[peer].needs_idle_probe:
            outbox.probe(outbox.links[peer], drained=True)
        outbox.send((peer,), request, may_repeat=False)
        outbox.timers.need_tick()
        self.peer, self._size = peer, size
        self._timers, self._link = outbox.timers, outbox.links[peer]
        self._link.expected.append(size)
        self._link.probe_wanted |= self._link.measured
        self._position = self._link.sent.size
        self._given_up_at = outbox.timers.now + 2 * outbox.settings.resend_interval
        links = outbox.links.values()
        trip = typical((link.round_trip for link in links), outbox.cluster.f)
        usual = trip + sum(self._link.expected) / _best_rate(links, outbox.cluster.f)
        self.late_at = outbox.timers.now + 2 * usual + outbox.settings.body_wait

    @property
    def state(self) -> QuestionState:
        link, now = self._link, self._timers.now
        if link.acknowledged >= self._position or (not link.measured and now >= self._given_up_at):
            return QuestionState.LOST
        return QuestionState.LATE if now >= self.late_at else QuestionState.OPEN

    def close(self) -> None:
        if self._size in self._link.expected:  # The end of an epoch clears them all.
            self._link.expected.remove(self._size)


def _best_rate(links: Iterable[Link], f: int) -> float:
    """The rate of the fastest link to this node, which no f faulty peers can have lowered."""
    rates = [link.inward.rate for link in links if link.inward.rate]
    return max(rates if len(rates) > f else [*rates, _ASSUMED_RATE])


def answer_size(link: Link) -> int:
    """How many bytes to ask for in one request."""
    return int(min(link.inward.size / 4, PIECE_BYTES / 2)) if link.measured else PIECE_BYTES


def has_room(link: Link) -> bool:
    """Most of the oldest answer may have arrived, so the next request need not wait for all."""
    if not (link.expected and link.measured) or link.needs_idle_probe:
        return not link.expected
    to_come = sum(link.expected) - 0.75 * link.expected[0]
    return to_come < link.inward.size and len(link.expected) < _MOST_QUESTIONS


class Sources:
    """Ranks the peers that may hold something. One that fails to answer is rested."""

    def __init__(self, outbox: Outbox | PeerLinks, first_rest: float) -> None:
        self._outbox = outbox
        self.rests = defaultdict[int, Backoff](lambda: Backoff(outbox.timers, first_rest))

    def best_first(self, peers: Iterable[int]) -> list[int]:
        links, me = self._outbox.links, self._outbox.me

        def rank(peer: int) -> tuple[float, ...]:
            link = links[peer]
            load = sum(link.expected) / link.inward.size
            return self.rests[peer].pause, not link.measured, load, peer < me, peer

        return sorted((peer for peer in peers if self.rests[peer].over), key=rank)

    def next_end_of_rest(self) -> float:
        return min((rest.until for rest in self.rests.values() if not rest.over), default=math.inf)


@attrs.define(eq=False)
class _Assignment(Generic[A]):
    """A run of items that one peer was asked for. Once answered, it waits for its turn."""

    peer: int
    items: range
    question: Question | None
    answer: A | None = None
    is_late: bool = False

    @property
    def is_counted_on(self) -> bool:
        return self.question is None or not self.is_late


class Fetcher(ABC, Generic[A]):
    """Fetches numbered items in pieces, from any peers that hold them, and trusts none.

    A piece that is late is asked of a further peer, and a peer that is late, silent or wrong is
    rested. The last f who answered go last, or faulty ones could hand out the items one by one.
    So of any f + 1 turns a correct peer has one, and none takes much longer than a typical one.
    """

    depth = 1
    """How many pieces may be under way, or wait for an earlier one."""
    most = MAX_ITEMS
    """Items in one piece."""

    def __init__(self, outbox: Outbox | PeerLinks, name: str) -> None:
        self._outbox = outbox
        self._timer = outbox.timer(name)
        self._sources = Sources(outbox, outbox.settings.body_wait)
        self._pieces: list[_Assignment[A]] = []
        self._answerers: deque[int] = deque(maxlen=outbox.cluster.f)
        self._fits: dict[int, int] = {}
        """How many items each peer has lately put in one answer."""
        self.misses = 0
        """Pieces in a row that were late or false."""

    @abstractmethod
    def wanted(self) -> range:
        """The items that are lacking, in the order in which they can be checked."""

    @abstractmethod
    def holders(self, item: int) -> Sequence[int]:
        """The peers that may have it."""

    @abstractmethod
    def item_size(self) -> int:
        """The bytes that the next item is likely to take in an answer."""

    @abstractmethod
    def request(self, items: range) -> object:
        """The message that asks for these."""

    @abstractmethod
    def take(self, peer: int, answer: A) -> None:
        """Keep what is true and comes next, so that `wanted` moves on. Ignore all else."""

    @property
    def under_way(self) -> bool:
        return bool(self._pieces)

    def receive(self, peer: int, first: int, count: int, answer: A) -> None:
        """An answer holds `count` items from `first` on. One that was not asked for counts too."""
        asked = (p for p in self._pieces if p.question and (p.peer, p.items.start) == (peer, first))
        if not (piece := next(asked, None)) or not piece.question:
            self.take(peer, answer)
        else:
            piece.question.close()
            self._answerers.append(peer)
            was_cut_short = count < len(piece.items)
            self._fits[peer] = count if was_cut_short else 2 * self._fits.get(peer, self.most)
            self._fits[peer] = min(max(self._fits[peer], 1), self.most)
            piece.question, piece.answer, piece.items = None, answer, piece.items[: max(count, 1)]
        self._take_in_order()

    def advance(self) -> None:
        for piece in list(self._pieces):
            if piece.question and (state := piece.question.state) is not QuestionState.OPEN:
                if not piece.is_late:
                    piece.is_late = True
                    self._fail(piece.peer)
                if state is QuestionState.LOST:
                    piece.question.close()
                    self._pieces.remove(piece)
        self._take_in_order()
        wanted = self.wanted()
        while wanted and self._ask(wanted):
            pass
        wake = [p.question.late_at for p in self._pieces if p.question and not p.is_late]
        if wanted and len(wake) < self.depth:
            wake.append(self._sources.next_end_of_rest())
        self._timer.start_at(min(wake, default=math.inf))

    def close(self) -> None:
        """Nothing more is wanted, and `advance` will not be called again."""
        for piece in self._pieces:
            if piece.question:
                piece.question.close()
        self._pieces = []
        self._timer.stop()

    def _take_in_order(self) -> None:
        while answered := [piece for piece in self._pieces if not piece.question]:
            wanted = self.wanted()
            piece = next((each for each in answered if wanted and wanted[0] in each.items), None)
            if piece is None or piece.answer is None:
                self._pieces = [p for p in self._pieces if p.question or p.items[0] in wanted]
                return
            self._pieces.remove(piece)
            self.take(piece.peer, piece.answer)
            if self.wanted()[:1] == wanted[:1]:
                self._fail(piece.peer)
            else:  # Late or not, it came first.
                self._sources.rests[piece.peer].reset()
                self.misses = 0

    def _fail(self, peer: int) -> None:
        self._sources.rests[peer].fail()
        self.misses += 1

    def _ask(self, wanted: range) -> bool:
        """Ask for the first items that no piece holds or promises, if that is possible now."""
        pieces, links = [p for p in self._pieces if p.is_counted_on], self._outbox.links
        if not (gap := _first_gap(wanted, [piece.items for piece in pieces])):
            return False
        # All else may be waiting for the next item, so that one is never held back for long.
        is_urgent = gap[0] == wanted[0] and not any(piece.question for piece in pieces)
        if len(pieces) >= self.depth and not is_urgent:
            return False
        late = {piece.peer for piece in self._pieces if not piece.is_counted_on}
        holders = [peer for peer in self.holders(gap[0]) if peer not in late]
        free = self._sources.best_first(p for p in holders if is_urgent or has_room(links[p]))
        if not free:
            return False
        peer, size = min(free, key=self._answerers.__contains__), self.item_size()
        share = -(-len(wanted) // min(len(holders), self.depth))
        count = min(4 * answer_size(links[peer]) // size, share, self._fits.get(peer, self.most))
        items = gap[: max(count, 1)]
        expected = min(len(items) * size, PIECE_BYTES)
        question = Question(self._outbox, peer, self.request(items), expected)
        self._pieces.append(_Assignment(peer, items, question))
        return True


def _first_gap(wanted: range, covered: Sequence[range]) -> range:
    """The first run of `wanted` that lies in none of the others."""
    while wanted and (run := next((each for each in covered if wanted[0] in each), None)):
        wanted = range(run.stop, wanted.stop, wanted.step)
    return wanted[: min((wanted.index(r[0]) for r in covered if r[0] in wanted), default=None)]
