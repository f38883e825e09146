"""The bodies that earlier epochs left undelivered: submitting them again, or reporting a drop."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import attrs

from qofab._base.ids import split_ids
from qofab._base.limits import DROPPED_IDS, MAX_ITEMS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.outputs import Carried, Cleared, Delivered, Settled
from qofab._kernel.router import Part
from qofab._kernel.wire import one_piece
from qofab.events import Dropped, Listed, Reason

_FROM_LEAVERS = 2**32
"""Keys sort in the order of resubmission: the newest epoch's leftovers first, since they were
listed before the rest, and leavers' pieces last."""


class Inherited(NamedTuple):
    """A leaver's piece has been added to the backlog."""


@attrs.frozen
class _Waiting:
    bodies: tuple[bytes, ...]


class Backlog:
    """Stored in pieces, of which only the first is in memory.

    A piece is deleted once all of it is settled. After a restart part of it is submitted twice,
    which is harmless.
    """

    def __init__(self, journal: Journal, drops: "Drops") -> None:
        self._journal = journal
        self._drops = drops
        self._counts = {
            key: len(piece.bodies) for key, piece in journal.scan(keys.BACKLOG, _Waiting)
        }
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
            key = numbered(keys.BACKLOG, _FROM_LEAVERS - 1 - epoch, start)
            self._journal.put(key, _Waiting(piece))
            counts[key] = len(piece)
            start += len(piece)
        self._counts, self._head = counts | self._counts, ()

    def append(self, bodies: tuple[bytes, ...]) -> None:
        if bodies:
            last = max(numbered(keys.BACKLOG, _FROM_LEAVERS, 0), next(reversed(self._counts), b""))
            key = numbered(keys.BACKLOG, _FROM_LEAVERS, int.from_bytes(last[-8:]) + 1)
            self._journal.put(key, _Waiting(bodies))
            self._counts[key] = len(bodies)

    def piece(self, index: int) -> tuple[bytes, ...]:
        return self._journal.require(list(self._counts)[index], _Waiting).bodies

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
            bodies = self._journal.require(key, _Waiting).bodies
            left = self._journal.undelivered(bodies)
            self._counts[key] = len(left)
            if not left:
                del self._counts[key]
                self._journal.delete(key)
            elif left != bodies:
                self._journal.put(key, _Waiting(left))
        self._head = ()

    def clear(self) -> None:
        self._journal.clear(keys.BACKLOG)
        self._counts, self._head = {}, ()


class Carrier(Part):
    """Offers the backlog to the channel, in order, for as long as that takes any of it."""

    inputs = (Settled, Delivered, Cleared, Inherited)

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


@attrs.frozen
class _DropReport:
    generation: int
    reason: bytes
    ids: bytes


class Drops:
    """The reports of dropped payloads. They are stored, so that no crash can swallow one.

    Each start repeats a report, until the payload is listed again or `DROPPED_IDS` later ones have
    pushed it out. The reports of the last change are all kept.
    """

    def __init__(self, peers: PeerLinks) -> None:
        self._peers, self._journal = peers, peers.journal
        self._reports = dict(self._journal.scan(keys.DROPPED, _DropReport))
        self._keys = {id: key for key, each in self._reports.items() for id in split_ids(each.ids)}
        """For each id, the key of its report."""
        self._unseen = bool(self._reports)
        self._to_repeat = list(self._reports)

    def report(self, dropped: Dropped) -> None:
        self._peers.emit(dropped)
        self._unseen = True

    def note_effects(self) -> None:
        """At the end of each call, so that its own write holds what its effects say."""
        if not (self._unseen or self._keys):
            return
        for effect in self._peers.effects:
            if isinstance(effect, Listed | Dropped):
                self._revoke(effect.ids)
            if isinstance(effect, Dropped):
                self._add(effect)
        for report in filter(None, map(self._reports.get, self._to_repeat)):
            ids = tuple(split_ids(report.ids))
            self._peers.emit(Dropped(ids, cast(Reason, report.reason.decode())))
        self._unseen, self._to_repeat = False, []

    def _add(self, dropped: Dropped) -> None:
        last, generation = next(reversed(self._reports), b""), self._peers.cluster.generation
        key = numbered(keys.DROPPED, int.from_bytes(last[-8:]) + 1)
        self._store(key, _DropReport(generation, dropped.reason.encode(), b"".join(dropped.ids)))
        self._keys |= dict.fromkeys(dropped.ids, key)
        while len(self._keys) > DROPPED_IDS:
            if (oldest := next(iter(self._reports.values()))).generation == generation:
                return
            self._revoke(split_ids(oldest.ids))

    def _revoke(self, ids: Iterable[bytes]) -> None:
        for key in sorted({self._keys.pop(id) for id in ids if id in self._keys}):
            left = (id for id in split_ids(self._reports[key].ids) if id in self._keys)
            self._store(key, attrs.evolve(self._reports[key], ids=b"".join(left)))

    def _store(self, key: bytes, report: _DropReport) -> None:
        if report.ids:
            self._reports[key] = report
            self._journal.put(key, report)
        else:
            self._reports.pop(key, None)
            self._journal.delete(key)
