"""Answers a joiner that is a member, within an allowance for each peer."""

from collections.abc import Iterator

from qofab._base.limits import KIB, MAX_ITEMS, PIECE_BYTES, SERVED_BYTES
from qofab._kernel.wire import one_piece
from qofab._ledger.lineage import change_to, closing_of, cluster_of
from qofab._ledger.outline import Outline, digest_before, outline_key
from qofab._sync.messages import (
    MarksAnswer,
    Outlines,
    SnapshotOffer,
    SnapshotPiece,
    WantMarks,
    WantOutlines,
    WantPiece,
    WantSnapshot,
)
from qofab._sync.port import Port
from qofab._sync.shelf import Kept, Shelf
from qofab.sealing._once import marks_from

_RECORD_COST = KIB
_OUTLINE_BYTES = 256 * KIB
"""More than the largest outline takes."""


class Server:
    def __init__(self, port: Port, shelf: Shelf) -> None:
        self._port = port
        self._shelf = shelf
        self._served: dict[int, int] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._served)

    def tick(self) -> None:
        self._served.clear()

    def serve(self, peer: int, want: WantSnapshot | WantPiece | WantOutlines | WantMarks) -> None:
        base = self._shelf.base
        newest = self._port.newest
        if not (base and newest) or newest.number_of(self._port.peers[peer]) is None:
            return
        if self._served.setdefault(peer, 0) > 4 * SERVED_BYTES:
            return
        answer: object
        if isinstance(want, WantSnapshot):
            answer = self._offer(base, want.generation, newest.generation)
        elif isinstance(want, WantPiece):
            answer = self._piece(want)
        elif isinstance(want, WantMarks):
            found = marks_from(self._port.journal, want.height, want.lowest)
            records = tuple(one_piece(found, lambda each: 2 * len(each.entries) + _RECORD_COST))
            answer = MarksAnswer(want.height, records) if records else None
        else:
            outlines = list(self._outlines(peer, want))
            answer = Outlines(want.height, tuple(outlines)) if outlines else None
        self._served[peer] += _RECORD_COST if isinstance(want, WantOutlines) else PIECE_BYTES
        if answer:
            self._port.send((peer,), answer)

    def _offer(self, base: Kept, generation: int | None, last: int) -> SnapshotOffer:
        journal, given, epoch = self._port.journal, self._port.given, base.manifest.epoch
        first = bytes(cluster_of(journal, given, 0)) if generation is None else b""
        missing = range((generation or 0) + 1, last + 1)
        # A change has up to a quarter of a piece, and so do `first` and `closing`.
        found = (bytes(change_to(journal, each)) for each in missing)
        changes = tuple(one_piece(found, lambda change: 8 * len(change)))
        end = bytes(closing_of(journal, epoch - 1)) if len(changes) == len(missing) else b""
        return SnapshotOffer(first, changes, end, base.manifest, base.certificate)

    def _piece(self, want: WantPiece) -> SnapshotPiece | None:
        for kept in self._shelf:
            if kept.held.digest == want.snapshot and want.index < kept.manifest.pieces:
                return SnapshotPiece(want.snapshot, want.index, self._shelf.piece(kept, want.index))
        return None

    def _outlines(self, peer: int, want: WantOutlines) -> Iterator[Outline]:
        journal, size, cost = self._port.journal, 0, 0
        if want.height > max(kept.height for kept in self._shelf):
            return
        floor = journal.floor
        for height in range(want.height, max(want.lowest, 1) - 1, -1)[:MAX_ITEMS]:
            if height >= floor:
                delivery = journal.delivery(height)
                outline: Outline | None = Outline.of(digest_before(journal, height), delivery)
                cost += 2 * sum(map(len, delivery.payloads))
            else:
                outline = journal.get(outline_key(height), Outline)
            if outline is None:
                break
            yield outline
            size += len(outline.ids) + 3 * len(outline.set_ends) + _RECORD_COST
            if size + _OUTLINE_BYTES > PIECE_BYTES or cost > SERVED_BYTES:
                break
        self._served[peer] += size + cost
