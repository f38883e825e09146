"""Asking peers for what this node lacks, so that none can stall it and no link is swamped."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto

from qofab._base.limits import MIB, PIECE_BYTES
from qofab._kernel.epoch import Epoch
from qofab._kernel.links import Link, backoff, typical
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer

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

    def __init__(self, epoch: Epoch, outbox: Outbox, peer: int, request: object, size: int) -> None:
        if outbox.links[peer].needs_idle_probe:
            outbox.probe(peer, drained=True)
        outbox.send((peer,), request, may_repeat=False)
        outbox.timers.need_tick()
        self.peer, self._size = peer, size
        self._timers, self._link = outbox.timers, outbox.links[peer]
        self._link.expected.append(size)
        self._link.probe_wanted |= self._link.measured
        self._position = self._link.sent.size
        self._given_up_at = outbox.timers.now + 2 * epoch.settings.resend_interval
        links = outbox.links.values()
        trip = typical((link.round_trip for link in links), epoch.cluster.f)
        usual = trip + sum(self._link.expected) / _best_rate(links, epoch.cluster.f)
        self.late_at = outbox.timers.now + 2 * usual + epoch.settings.body_wait

    @property
    def state(self) -> QuestionState:
        link, now = self._link, self._timers.now
        if link.acknowledged >= self._position or (not link.measured and now >= self._given_up_at):
            return QuestionState.LOST
        return QuestionState.LATE if now >= self.late_at else QuestionState.OPEN

    def close(self) -> None:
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

    def __init__(self, epoch: Epoch, outbox: Outbox, first_rest: float) -> None:
        self._links = outbox.links
        self._me, self._n = epoch.me, epoch.cluster.n
        self.rests = {peer: backoff(epoch, outbox.timers, first_rest) for peer in epoch.peers}

    def best_first(self, peers: Sequence[int]) -> list[int]:
        def rank(peer: int) -> tuple[float, ...]:
            link = self._links[peer]
            load = sum(link.expected) / link.inward.size
            return self.rests[peer].pause, not link.measured, load, (peer - self._me) % self._n

        return sorted((peer for peer in peers if self.rests[peer].over), key=rank)

    def next_end_of_rest(self) -> float:
        return min((rest.until for rest in self.rests.values() if not rest.over), default=math.inf)


class Request:
    """Fetches the next piece of one sequence. While the answer is late, further peers are asked."""

    def __init__(self, epoch: Epoch, outbox: Outbox, name: str) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._timer = Timer(outbox.timers, name)
        self._sources = Sources(epoch, outbox, epoch.settings.body_wait)
        self._asked: dict[int, Question] = {}
        self._awaited: Question | None = None
        self._answerers: deque[int] = deque(maxlen=epoch.cluster.f)
        """The last f. Others go first, or faulty ones could hand out a sequence item by item."""

    def pursue(self, peers: Sequence[int], request: Callable[[int], tuple[object, int]]) -> None:
        """Ask one of `peers` if it is time. `request(size)` gives the message and answer's size."""
        for peer, question in list(self._asked.items()):
            if question.state is QuestionState.LOST:
                self._asked.pop(peer).close()
                self._sources.rests[peer].fail()
        if self._awaited and self._awaited.state is not QuestionState.OPEN:
            self._sources.rests[self._awaited.peer].fail()
            self._awaited = None
        if peers and not self._awaited:
            free = self._sources.best_first([peer for peer in peers if peer not in self._asked])
            if free:
                peer = min(free, key=self._answerers.__contains__)
                size = 4 * answer_size(self._outbox.links[peer])
                self._awaited = Question(self._epoch, self._outbox, peer, *request(size))
                self._asked[peer] = self._awaited
        if not peers:
            self._timer.stop()
        elif self._awaited:
            self._timer.start_at(self._awaited.late_at)
        else:
            self._timer.start_at(self._sources.next_end_of_rest())

    @property
    def under_way(self) -> bool:
        return bool(self._asked)

    def answered(self, peer: int, *, useful: bool) -> None:
        if question := self._asked.pop(peer, None):
            question.close()
            self._answerers.append(peer)
            if question is self._awaited:
                self._awaited = None
                rest = self._sources.rests[peer]
                (rest.reset if useful else rest.fail)()
