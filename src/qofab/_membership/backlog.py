"""The bodies that earlier epochs left undelivered, and the part that submits them again."""

from collections.abc import Iterator, Sequence

import attrs

from qofab._base.limits import MAX_ITEMS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Carried, Cleared, Delivered, Settled
from qofab._kernel.shell import Part
from qofab._kernel.wire import one_piece
from qofab._membership.drops import Drops

_INHERITED = 2**32
"""What leavers hand over comes last. What a later epoch had listed is older than what waited."""


@attrs.frozen
class _Piece:
    bodies: tuple[bytes, ...]


class Backlog:
    """Stored in pieces, of which only the first is in memory.

    A piece is deleted once all of it is settled. After a restart part of it is submitted twice,
    which is harmless.
    """

    def __init__(self, journal: Journal, drops: Drops) -> None:
        self._journal = journal
        self._drops = drops
        self._counts = {key: len(piece.bodies) for key, piece in journal.scan(keys.BACKLOG, _Piece)}
        self._head: tuple[bytes, ...] = ()

    def __len__(self) -> int:
        """In pieces."""
        return len(self._counts)

    @property
    def count(self) -> int:
        return sum(self._counts.values())

    def prepend(self, epoch: int, bodies: Sequence[bytes]) -> None:
        """Add what this node had listed when `epoch` ended."""
        counts, start = {}, 0
        while start < len(bodies):
            piece = tuple(one_piece(bodies[start : start + MAX_ITEMS], len))
            key = numbered(keys.BACKLOG, _INHERITED - 1 - epoch, start)
            self._journal.put(key, _Piece(piece))
            counts[key] = len(piece)
            start += len(piece)
        self._counts, self._head = counts | self._counts, ()

    def append(self, bodies: tuple[bytes, ...]) -> None:
        if bodies:
            last = max(numbered(keys.BACKLOG, _INHERITED, 0), next(reversed(self._counts), b""))
            key = numbered(keys.BACKLOG, _INHERITED, int.from_bytes(last[-8:]) + 1)
            self._journal.put(key, _Piece(bodies))
            self._counts[key] = len(bodies)

    def piece(self, index: int) -> tuple[bytes, ...]:
        return self._journal.require(list(self._counts)[index], _Piece).bodies

    def head(self) -> tuple[bytes, ...]:
        self._head = self._head or self.piece(0)
        return self._head

    def settle(self, settled: Settled) -> None:
        """The first bodies of `head` are listed, delivered or dropped."""
        for dropped in settled.dropped:
            self._drops.report(dropped)
        key, self._head = next(iter(self._counts)), self._head[settled.payloads :]
        self._counts[key] = len(self._head)
        if not self._head:
            del self._counts[key]
            self._journal.delete(key)

    def drop_delivered(self) -> None:
        """Before the window moves past their heights, after which they would count as new."""
        for key in list(self._counts):
            bodies = self._journal.require(key, _Piece).bodies
            left = self._journal.undelivered(bodies)
            self._counts[key] = len(left)
            if not left:
                del self._counts[key]
                self._journal.delete(key)
            elif left != bodies:
                self._journal.put(key, _Piece(left))
        self._head = ()

    def clear(self) -> None:
        self._journal.clear(keys.BACKLOG)
        self._counts, self._head = {}, ()


class Carrier(Part):
    """Offers the backlog to the channel, in order, for as long as that takes any of it."""

    inputs = (Settled, Delivered, Cleared)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox, backlog: Backlog) -> None:
        super().__init__(epoch, outbox)
        self._backlog = backlog
        self._moved = False

    def take(self, input: object) -> None:
        if isinstance(input, Settled):
            self._backlog.settle(input)
            self._moved = True

    def advance(self) -> Iterator[Carried]:
        self._moved = True
        while self._moved and self._backlog:
            self._moved = False
            yield Carried(self._backlog.head())
