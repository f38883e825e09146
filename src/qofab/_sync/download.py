"""Fetching a snapshot with the outlines and marks of its window, and moving the node to its height.

All come from the last to the first, since each item's hash covers the one before it. So every
answer is checked alone against what a quorum signed, and goes straight to the store.

The window's ids then go into the store's index over several writes, during which the node delivers
and signs nothing. That plan is stored first, so after a crash it goes on.
"""

from collections.abc import Callable
from functools import partial

import attrs

from qofab._base.codec import Digest
from qofab._base.ids import split_ids
from qofab._base.limits import (
    BLOCKS_A_PIECE,
    KIB,
    MAX_ITEMS,
    PIECES_IN_FLIGHT,
    PRUNED_RECORDS,
    SNAPSHOT_PIECE,
)
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.wire import message
from qofab._ledger.chain import block_height
from qofab._ledger.lineage import closing_of
from qofab._ledger.outline import Outline, outline_key
from qofab._membership.place import Place
from qofab._peers.fetch import Fetcher
from qofab._sync.archive import Outlines, WantOutlines
from qofab._sync.holdings import PeerHoldings
from qofab._sync.offers import VerifiedOffer
from qofab._sync.snapshot_store import NO_PIECES, Install, Manifest, Piece, SnapshotStore, piece_key
from qofab.events import Floors
from qofab.sealing._once import Marks, MarksLink, index_marks, marks_from, take_marks

_IDS_A_STEP = 8 * MAX_ITEMS


@message(83)
@attrs.frozen
class WantPiece:
    snapshot: Digest
    index: int


@message(84)
@attrs.frozen
class SnapshotPiece:
    snapshot: Digest
    index: int
    piece: Piece


@message(85)
@attrs.frozen
class WantMarks:
    height: int
    lowest: int


@message(86)
@attrs.frozen
class MarksAnswer:
    height: int
    records: tuple[Marks, ...]
    """From `height` downwards. Each names the next."""


def send_marks(peers: PeerLinks, to: int, want: WantMarks) -> None:
    found = marks_from(peers.journal, want.height, want.lowest)
    if records := peers.links[to].serve(found, lambda each: len(each.entries) + KIB):
        peers.send((to,), MarksAnswer(want.height, records), may_repeat=False)


def send_piece(peers: PeerLinks, snapshots: SnapshotStore, to: int, want: WantPiece) -> None:
    found = (
        snapshots.piece(kept, want.index)
        for kept in snapshots
        if kept.held.digest == want.snapshot and want.index < kept.manifest.pieces
    )
    for piece in peers.links[to].serve(found, lambda piece: len(piece.data)):
        peers.send((to,), SnapshotPiece(want.snapshot, want.index, piece), may_repeat=False)


class _Pieces(Fetcher[SnapshotPiece]):
    depth, most = PIECES_IN_FLIGHT, 1

    def __init__(
        self, peers: PeerLinks, holders: Callable[[], list[int]], manifest: Manifest, serial: int
    ) -> None:
        super().__init__(peers, "snapshot pieces")
        self._holders, self._manifest, self._serial = holders, manifest, serial
        self._left, self.digest = manifest.pieces, manifest.digest

    def wanted(self) -> range:
        return range(self._left - 1, -1, -1)

    def holders(self, item: int) -> list[int]:
        return self._holders()

    def item_size(self) -> int:
        return min(self._manifest.size, SNAPSHOT_PIECE)

    def request(self, items: range) -> WantPiece:
        return WantPiece(self._manifest.statement.digest, items[0])

    def take(self, peer: int, answer: SnapshotPiece) -> None:
        if answer.index == self._left - 1 and answer.piece.digest == self.digest:
            self._outbox.journal.put(piece_key(self._serial, answer.index), answer.piece)
            self._left, self.digest = answer.index, answer.piece.before


class _WindowFetcher(Fetcher[Outlines]):
    depth, most = PIECES_IN_FLIGHT, BLOCKS_A_PIECE

    def __init__(
        self, peers: PeerLinks, holders: Callable[[], list[int]], heights: range, digest: bytes
    ) -> None:
        super().__init__(peers, "snapshot outlines")
        self._holders, self._left, self._digest, self._size = holders, heights, digest, KIB

    def wanted(self) -> range:
        return self._left

    def holders(self, item: int) -> list[int]:
        return self._holders()

    def item_size(self) -> int:
        return self._size

    def request(self, items: range) -> WantOutlines:
        return WantOutlines(items[0], items[-1], None)

    def take(self, peer: int, answer: Outlines) -> None:
        for height, outline in answer.proven(self._left, self._digest):
            self._outbox.journal.put(outline_key(height), outline)
            self._left, self._digest = self._left[1:], outline.before
            self._size = (3 * self._size + outline.size()) // 4


class _MarksFetcher(Fetcher[MarksAnswer]):
    """Not every height has a record, so one answer comes at a time."""

    def __init__(self, peers: PeerLinks, holders: Callable[[], list[int]], lowest: int) -> None:
        super().__init__(peers, "snapshot marks")
        self._holders, self._lowest = holders, lowest
        self.next: MarksLink | None = None

    def wanted(self) -> range:
        return range(self.next.height, self.next.height - 1, -1) if self.next else range(0)

    def holders(self, item: int) -> list[int]:
        return self._holders()

    def item_size(self) -> int:
        return SNAPSHOT_PIECE

    def request(self, items: range) -> WantMarks:
        return WantMarks(items[0], self._lowest)

    def take(self, peer: int, answer: MarksAnswer) -> None:
        if self.next and answer.height == self.next.height:
            self.next = take_marks(self._outbox.journal, self.next, answer.records, self._lowest)


class Download:
    def __init__(
        self,
        peers: PeerLinks,
        place: Place,
        holdings: PeerHoldings,
        offer: VerifiedOffer,
        serial: int,
    ) -> None:
        self.offer, self.serial = offer, serial
        manifest = self.manifest = offer.manifest
        heights, digest = range(0), b""
        if manifest.height > place.entered_at:  # Otherwise the node has the window already.
            last = offer.closings or [closing_of(peers.journal, manifest.epoch - 1)]
            heights = range(manifest.height, manifest.lowest_outline - 1, -1)
            digest = last[-1].header.digest
        holders = partial(holdings.holders, manifest)
        self._pieces = _Pieces(peers, holders, manifest, serial)
        self._window = _WindowFetcher(peers, holders, heights, digest)
        self._marks = _MarksFetcher(peers, holders, manifest.window[0])
        self._needs_marks = bool(heights)
        self.fetchers = self._pieces, self._window, self._marks
        self._find_marks()
        self._total = self._left

    @property
    def is_done(self) -> bool:
        return not self._left

    @property
    def progress(self) -> float:
        return 1 - self._left / max(self._total, 1)

    def receive(self, peer: int, answer: SnapshotPiece | Outlines | MarksAnswer) -> None:
        if isinstance(answer, Outlines):
            self._window.receive(peer, answer.top, len(answer.outlines), answer)
        elif isinstance(answer, MarksAnswer):
            self._marks.receive(peer, answer.height, 1, answer)
        elif answer.snapshot == self.manifest.statement.digest:
            self._pieces.receive(peer, answer.index, 1, answer)
            self._find_marks()

    def _find_marks(self) -> None:
        """The first piece names their digest."""
        if self._needs_marks and not self._pieces.wanted():
            self._needs_marks, digest = False, self._pieces.digest
            self._marks.next = (
                MarksLink(self.manifest.height, digest) if digest != NO_PIECES else None
            )

    def close(self) -> None:
        for fetcher in self.fetchers:
            fetcher.close()

    @property
    def _left(self) -> int:
        return sum(len(fetcher.wanted()) for fetcher in self.fetchers)


def begin_install(place: Place, offer: VerifiedOffer) -> Install:
    if offer.first and not place.known:
        place.learn_first(offer.first)
    for closing in offer.closings:
        if closing.epoch + 1 >= place.known:
            place.learn(closing)
    journal, height, lowest = place.journal, place.ledger().height, offer.manifest.window[0]
    journal.put(keys.INSTALL, install := Install(offer.manifest, max(height, lowest - 1)))
    for unopened in range(max(block_height(journal) + 1, lowest), height + 1):
        index_marks(journal, unopened)
    return install


def install_step(journal: Journal, install: Install) -> Install | None:
    """Returns None once an earlier write has stored the last ids, so that `heights` knows them."""
    manifest, height, count = install.manifest, install.height, 0
    if journal.floor > manifest.height:
        journal.delete(keys.INSTALL)
        return None
    ids: list[tuple[bytes, ...]] = []
    while height < manifest.height and count < _IDS_A_STEP and len(ids) < 4 * PRUNED_RECORDS:
        height += 1
        ids.append(tuple(split_ids(journal.require(outline_key(height), Outline).ids)))
        count += len(ids[-1]) + index_marks(journal, height)
    journal.raise_floors(Floors(height + 1, manifest.window[0], tuple(ids)))
    journal.put(keys.INSTALL, left := Install(manifest, height))
    return left
