"""Bodies cross between nodes only on request, and only wanted ones are kept.

A body is wanted for one of two reasons. To echo a batch, it is asked of that batch's sender, and
waits outside the pool until it proves valid. Once its id is certified, correct nodes hold it and
have found it valid, so it is asked of any peer, of several side by side if there are many.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import filterfalse
from typing import NamedTuple

import attrs

from qofab._base.ids import ID_SIZE, ids_of, split_ids
from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel.epoch import Epoch
from qofab._kernel.links import Link
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer, Timers
from qofab._kernel.wire import one_piece
from qofab._peers.fetch import Question, QuestionState, Sources, answer_size, has_room
from qofab.bcch._messages import Bodies, Want
from qofab.bcch._pool import Pool
from qofab.events import FaultKind

_ENOUGH = 16
_MOST = 2 * _ENOUGH
_IDS_A_POINT = 32
_TURNS = 10
_LONGEST = 50
"""In body waits."""


class _Need(NamedTuple):
    size: int
    """A guess: a batch gives only the sum of its bodies' sizes, and may overstate that."""
    since: float


@attrs.define(eq=False)
class Wish:
    """The bodies that are wanted for one reason. Each is unasked, under way, or has arrived."""

    sources: Sources
    max_payload: int
    lacking: dict[bytes, _Need] = attrs.Factory(dict)
    unasked: OrderedDict[bytes, _Need] = attrs.Factory(OrderedDict)
    arrived: dict[bytes, bytes] = attrs.Factory(dict)
    """Bodies for an echo that have not passed `validate`."""

    def add(self, ids: Iterable[bytes], size: int, now: float) -> None:
        needs = dict.fromkeys(ids, _Need(min(size, self.max_payload) + ID_SIZE, now))
        self.lacking |= needs
        self.unasked.update(needs)

    def clear(self) -> None:
        self.lacking, self.unasked, self.arrived = {}, OrderedDict(), {}

    def strike(self, ids: Collection[bytes]) -> None:
        for id in list(filter(self.lacking.__contains__, ids)) if self.lacking else ():
            del self.lacking[id]
            self.unasked.pop(id, None)
            self.arrived.pop(id, None)

    def put_first(self, ids: Sequence[bytes]) -> None:
        for id in reversed(ids):
            if id in self.unasked:
                self.unasked.move_to_end(id, last=False)


@attrs.define(eq=False)
class _Asked:
    question: Question
    wish: Wish
    ids: dict[bytes, None]
    late: bool = False


class Patience:
    """Whether to ask for a lacking body at once, or first to wait for a client to bring it.

    Asking at once is right until it has often proved needless. Then waiting pays.

    Each request costs a point, and wins two if a client then brings what it asked for, and
    one more for every `_IDS_A_POINT` ids in it, since a large request wastes more.
    A request's first id stands for all of it. Several may go out before the host next submits, so
    each of the latest is judged, not only the last.
    """

    def __init__(self, wait: float, timers: Timers) -> None:
        self._wait = wait
        self._timers = timers
        self._points = 0
        self._unjudged: deque[tuple[bytes, int]] = deque(maxlen=_MOST)
        self._counted_at = 0.0

    @property
    def wait(self) -> float:
        """How long after a peer has listed a body it may be asked for.

        On a busy node the client's copy has often come, and waits for its turn in the host.
        """
        if self._points < _ENOUGH:
            return 0
        return min(max(self._wait, _TURNS * self._timers.lateness), _LONGEST * self._wait)

    def asked(self, ids: Collection[bytes], now: float) -> None:
        """Requests within one wait count as one, since the client cannot have caught up."""
        if not self.wait or now >= self._counted_at + self.wait:
            self._points, self._counted_at = max(self._points - 1, 0), now
            self._unjudged.append((next(iter(ids)), 2 + len(ids) // _IDS_A_POINT))

    def submitted(self, ids: Collection[bytes]) -> None:
        for request in [request for request in self._unjudged if request[0] in ids]:
            self._unjudged.remove(request)
            self._points = min(self._points + request[1], _MOST)


class Exchange:
    def __init__(self, epoch: Epoch, outbox: Outbox, pool: Pool) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._pool = pool
        self.patience = Patience(epoch.settings.body_wait, outbox.timers)
        self._timer = Timer(outbox.timers, "bodies")
        # Only its sender is asked for a batch, so a short pause would let it draw endless requests.
        senders = Sources(outbox, epoch.settings.resend_interval)
        max_payload = epoch.cluster.limits.max_payload
        self.for_echo = {peer: Wish(senders, max_payload) for peer in epoch.peers}
        self._certified = Wish(Sources(outbox, epoch.settings.body_wait), max_payload)
        self._wishes = [self._certified, *self.for_echo.values()]
        self._for_delivery: dict[bytes, None] = {}
        self._asked: list[_Asked] = []
        self._awaited: dict[bytes, _Asked] = {}
        """The ids in requests that are not late. Nobody else is asked for them."""
        self._read: deque[dict[bytes, bytes]] = deque(maxlen=2)
        """The deliveries last read, by id. A laggard asks for each in several pieces."""

    def hold(self, bodies: dict[bytes, bytes]) -> None:
        if bodies:
            before = self._pool.size
            self._pool.add(bodies)
            for link in self._outbox.links.values():
                link.credit(self._pool.size - before)
            if self._for_delivery:
                for id in bodies:
                    self._for_delivery.pop(id, None)
            for wish in self._wishes:
                wish.strike(bodies)

    def certified(self, ids: Collection[bytes], size: int) -> None:
        """Correct nodes hold these bodies, so an echo can do without them.

        This node lacked them until now. Each has about `size` bytes.
        """
        for wish in self.for_echo.values():
            if wish.arrived:
                self.hold({id: body for id, body in wish.arrived.items() if id in ids})
            wish.strike(ids)
        lacking = filterfalse(self._pool.bodies.__contains__, ids)
        self._certified.add(lacking, size, self._outbox.timers.now)

    def bodies_for_delivery(self, ids: Sequence[bytes]) -> list[bytes] | None:
        """The payloads, or None while they are fetched."""
        held = self._pool.bodies
        if self._for_delivery:
            return None
        try:
            return list(map(held.__getitem__, ids))
        except KeyError:
            self._for_delivery = dict.fromkeys(filterfalse(held.__contains__, ids))
            self._certified.put_first(ids)
            return None

    def on_bodies(self, sender: int, answer: Bodies) -> None:
        bodies = dict(zip(ids_of(answer.bodies), answer.bodies, strict=True))
        wishes = [wish for wish in self.for_echo.values() if wish.lacking]
        certified, has_space = {}, self._has_space()
        for id, body in bodies.items():
            if id in self._certified.lacking:
                if has_space or id in self._awaited or id in self._for_delivery:
                    certified[id] = body
                continue
            for wish in wishes:
                if id in wish.lacking:
                    wish.arrived[id] = body
                    wish.unasked.pop(id, None)
        self.hold(certified)
        first = next(iter(bodies), None)
        for asked in self._asked:
            if asked.question.peer == sender and first in asked.ids:
                # Bodies that were not asked for are padding, and excuse nothing.
                size = sum([len(body) for id, body in bodies.items() if id in asked.ids])
                if asked.ids.keys() <= certified.keys():
                    asked.late = False  # It came first. If all seem late, they must not all rest.
                self._close(asked, full=size >= PIECE_BYTES)
                break

    def resend(self) -> bool:
        return bool(self._asked) or any(wish.unasked for wish in self._wishes)

    def advance(self) -> None:
        if not self.resend():
            self._timer.stop()
            return
        for asked in list(self._asked):
            if (state := asked.question.state) is QuestionState.LOST:
                self._close(asked, full=False)
            elif state is QuestionState.LATE and not asked.late:
                asked.late = True
                if self._release(asked) and asked.wish is self._certified:
                    asked.wish.sources.rests[asked.question.peer].fail()
        wake = [self._pursue(wish, (peer,)) for peer, wish in self.for_echo.items() if wish.unasked]
        # While clients tend to bring the bodies, wait for them until a delivery is held up.
        if self._for_delivery or not self.patience.wait:
            wake.append(self._pursue(self._certified, self._epoch.peers))
        wake += [asked.question.late_at for asked in self._asked if not asked.late]
        self._timer.start_at(min(wake, default=math.inf))

    def _pursue(self, wish: Wish, peers: Sequence[int]) -> float:
        """Ask for all that the windows allow. Returns the time at which more may be possible."""
        links = self._outbox.links
        wait = self.patience.wait
        peers = [peer for peer in peers if has_room(links[peer])]
        while wish.unasked and (best := wish.sources.best_first(peers)):
            if not (self._ask(wish, best[0], wait) and has_room(links[best[0]])):
                peers.remove(best[0])
        if not wish.unasked:
            return math.inf
        self._outbox.timers.need_tick()
        due = next(iter(wish.unasked.values())).since + wait
        return due if due > self._outbox.timers.now else wish.sources.next_end_of_rest()

    def _ask(self, wish: Wish, peer: int, wait: float) -> bool:
        """Send one request for the first unasked ids. False if this peer can be asked for none."""
        most, now = answer_size(self._outbox.links[peer]), self._outbox.timers.now
        late = [each.ids for each in self._asked if each.late and each.question.peer == peer]
        only_urgent = wish is self._certified and not self._has_space()
        ids: dict[bytes, None] = {}
        size, under_way = 0, []  # `_release` puts those back if their request fails.
        for id, need in wish.unasked.items():
            if size >= most or len(ids) == MAX_ITEMS or need.since + wait > now:
                break
            if only_urgent and id not in self._for_delivery:
                break
            if id in self._awaited:
                under_way.append(id)
            elif not (late and any(id in each for each in late)):
                ids[id], size = None, size + need.size
            elif wish is not self._certified:  # There is no other peer to ask.
                under_way.append(id)
        for id in (*ids, *under_way):
            del wish.unasked[id]
        if ids:
            question = Question(self._outbox, peer, Want(b"".join(ids)), size)
            self._asked.append(_Asked(question, wish, ids))
            self._awaited |= dict.fromkeys(ids, self._asked[-1])
            self.patience.asked(ids, now)
        return bool(ids)

    def _close(self, asked: _Asked, *, full: bool) -> None:
        """A peer that leaves bodies out, though its answer had room for them, is rested."""
        asked.question.close()
        self._asked.remove(asked)
        rest = asked.wish.sources.rests[asked.question.peer]
        if self._release(asked) and not full:
            rest.fail()
        elif not asked.late:
            rest.reset()

    def _release(self, asked: _Asked) -> bool:
        """Let the ids be asked for again. False if none is lacking any more."""
        for id in asked.ids:
            if self._awaited.get(id) is asked:
                del self._awaited[id]
        lacking = False
        for wish in self._wishes:
            if again := [
                id for id in filter(wish.lacking.__contains__, asked.ids) if id not in wish.arrived
            ]:
                wish.unasked.update((id, wish.lacking[id]) for id in again)
                wish.put_first(again)
                lacking = True
        if lacking:  # With no space left, `_ask` stops at the first id that is not urgent.
            self._certified.put_first(list(self._for_delivery))
        return lacking

    def _has_space(self) -> bool:
        """Beyond n shares, a node that is behind fetches only what its next delivery needs."""
        cluster = self._epoch.cluster
        return self._pool.size < cluster.n * cluster.limits.pending_bytes

    # Answering, within each peer's allowance.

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
