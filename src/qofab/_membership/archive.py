"""Serves the blocks of closed epochs, in the forms that `catchup` checks."""

from bisect import bisect_left
from collections.abc import Callable, Iterator

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import ids_of
from qofab._base.limits import BLOCKS_A_PIECE, KIB, PIECE_BYTES
from qofab._kernel.wire import message, one_piece
from qofab._ledger.chain import Outcome, Turn
from qofab._membership.place import Place
from qofab._membership.post import Post, Service

_BLOCK_COST = 4 * KIB
"""Finding and decoding a delivery takes about as long as sending this many bytes."""


@message(58)
@attrs.frozen
class WantSteps:
    """The asker knows the hashes after `top`, and has the blocks before `low`."""

    top: int
    low: int


@attrs.frozen
class Step:
    """What a delivery's digest is the hash of."""

    previous: Digest
    ids: bytes
    set_ends: tuple[int, ...]


@message(59)
@attrs.frozen
class Steps:
    """Both run downwards from `top`. The last turn may lie below the last step."""

    top: int
    steps: tuple[Step, ...]
    turns: tuple[Turn, ...]


@message(60)
@attrs.frozen
class WantBlocks:
    """The answer is `Contents` from `undelivered`, then `Openings` from `unopened`."""

    undelivered: int
    unopened: int
    top: int


@attrs.frozen
class Content:
    payloads: tuple[bytes, ...]
    set_ends: tuple[int, ...]


@message(61)
@attrs.frozen
class Contents:
    start: int
    contents: tuple[Content, ...]


@message(62)
@attrs.frozen
class Openings:
    start: int
    outcomes: tuple[Outcome, ...]


class Archive(Service):
    """A member may have any closed epoch, a leaver those up to its own last, and others none."""

    messages = (WantSteps, WantBlocks)

    def __init__(self, post: Post, place: Place, tell_floor: Callable[[int], None]) -> None:
        super().__init__(post, place)
        self._tell_floor = tell_floor
        self._deferred: dict[int, WantSteps | WantBlocks] = {}

    def receive(self, link: int, want: WantSteps | WantBlocks) -> None:
        low = want.low if isinstance(want, WantSteps) else want.unopened
        if not 0 < low <= want.top <= self._last_height_for(link):
            return
        if low < self._journal.floor:
            self._tell_floor(link)
        elif not self._post.may_serve(link):
            self._deferred[link] = want
        elif isinstance(want, WantSteps):
            steps = tuple(self._steps(link, want))
            turns = tuple(self._turns(want, want.top - len(steps)))
            self._post.send([link], Steps(want.top, steps, turns))
        elif want.unopened <= want.undelivered:
            self._send_blocks(link, want)

    def resend(self) -> bool:
        deferred, self._deferred = self._deferred, {}
        for link, want in deferred.items():
            self.receive(link, want)
        return bool(self._deferred)

    def _last_height_for(self, link: int) -> int:
        place, member = self._place, self._post.linked.get(link)
        if not (member and place.span and place.newest):
            return 0
        if leaver := place.leavers.get(member.public_key):
            return min(leaver.last.header.height, place.span.height)
        return 0 if place.newest.number_of(member.public_key) is None else place.span.height

    def _steps(self, link: int, want: WantSteps) -> Iterator[Step]:
        delivery, cost = self._journal.delivery(want.top), 0
        for height in range(want.top, max(want.low, want.top - BLOCKS_A_PIECE), -1):
            before = self._journal.delivery(height - 1)
            yield Step(before.digest, b"".join(ids_of(delivery.payloads)), delivery.set_ends)
            cost += _BLOCK_COST + sum(map(len, delivery.payloads)) + 256 * len(delivery.payloads)
            if cost >= 4 * PIECE_BYTES:
                break
            delivery = before
        self._post.charge(link, cost)

    def _turns(self, want: WantSteps, bottom: int) -> Iterator[Turn]:
        height, known = want.top, self._trail(want.low - 1)
        while height > bottom and self._trail(height) != known:
            height = self._last_turn(want.low, height)
            yield self._place.chain.turn(height)
            height -= 1

    def _last_turn(self, low: int, height: int) -> int:
        """The block that gave the trail the value that it has after `height`."""
        trail = self._trail(height)
        if self._trail(height - 1) != trail:
            return height
        return low + bisect_left(range(low, height), True, key=lambda h: self._trail(h) == trail)

    def _send_blocks(self, link: int, want: WantBlocks) -> None:
        heights = range(want.undelivered, want.top + 1)[:BLOCKS_A_PIECE]
        deliveries = map(self._journal.delivery, heights)
        contents = tuple(_fitting(Content(each.payloads, each.set_ends) for each in deliveries))
        self._post.charge(link, sum(map(_size, contents)))
        if contents:
            self._post.send([link], Contents(want.undelivered, contents))
        stop = min(want.undelivered + len(contents), want.top + 1, want.unopened + BLOCKS_A_PIECE)
        found = map(self._place.chain.outcome, range(want.unopened, stop))
        outcomes = tuple(one_piece(found, work_of))
        self._post.charge(link, sum(KIB + 512 * len(each.seeds) for each in outcomes))
        self._post.send([link], Openings(want.unopened, outcomes))

    def _trail(self, height: int) -> bytes:
        return self._place.chain.trail(height)


def work_of(outcome: Outcome) -> int:
    """Checking a seed takes about as long as sending this many bytes."""
    return 2 * KIB * len(outcome.seeds)


def _fitting(contents: Iterator[Content]) -> Iterator[Content]:
    """One delivery can fill a frame by itself, so a piece ends before the one that overflows."""
    total = 0
    for content in contents:
        if total and total + _size(content) > PIECE_BYTES:
            return
        total += _size(content)
        yield content


def _size(content: Content) -> int:
    return _BLOCK_COST + sum(map(len, content.payloads)) + 8 * len(content.payloads)
