"""A snapshot as the host reads it, and what a host may ask of a replica's history."""

from collections.abc import Iterable, Iterator

from qofab._base.codec import encode
from qofab._base.limits import SNAPSHOT_PIECE
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height
from qofab._sync.snapshot_store import Kept, Piece, SnapshotProof, SnapshotStore, piece_key
from qofab.errors import PrunedError, UsageError
from qofab.events import Prune, SaveSnapshot
from qofab.storage import Store, check_height


class Snapshot:
    """The application's state after the block at `height`, as a quorum has signed it.

    It reads like a binary file of `size` bytes, once, from start to end.
    """

    def __init__(self, height: int, size: int, pieces: Iterator[bytes]) -> None:
        self.height = height
        self.size = size
        self._pieces = pieces
        self._rest = memoryview(b"")

    def read(self, size: int | None = -1) -> bytes:
        """The next `size` bytes, or fewer at the end. Without a size, all that are left."""
        parts, left = [], self.size if size is None or size < 0 else size
        while left:
            self._rest = self._rest or memoryview(next(self._pieces, b""))
            if not self._rest:
                break
            parts.append(self._rest[:left])
            self._rest, left = self._rest[left:], left - len(parts[-1])
        return b"".join(parts)

    def __repr__(self) -> str:
        return f"Snapshot(height={self.height}, size={self.size})"


def stored_piece(journal: Journal, kept: Kept, index: int) -> bytes:
    if piece := journal.get(piece_key(kept.serial, index), Piece):
        return piece.data
    if SnapshotStore(journal).base_height == kept.height:
        journal.require(piece_key(kept.serial, index), Piece)
    message = f"a newer snapshot has replaced that of height {kept.height}: fetch it again"
    raise PrunedError(message, journal.floor)


def stored_snapshot(journal: Journal) -> Snapshot | None:
    if (base := SnapshotStore(journal).base) is None:
        return None
    pieces = (stored_piece(journal, base, index) for index in range(base.manifest.pieces))
    return Snapshot(base.height, base.manifest.size, pieces)


def served_part(height: int, index: int | None, store: Store) -> bytes | None:
    """As `Node.snapshot_part`. A snapshot that is not yet the base is served too, once proven."""
    snapshots = SnapshotStore(Journal(store))
    if index is None:
        proven = [kept for kept in snapshots if kept.certificate and kept.height > height]
        if not proven:
            return None
        return encode(SnapshotProof(proven[-1].manifest, proven[-1].certificate))
    for kept in snapshots:
        if kept.height == height and kept.certificate and index < kept.manifest.pieces:
            piece = snapshots.piece(kept, index)
            return piece.before + piece.data
    if snapshots.base_height > height:
        raise PrunedError.at(height, snapshots.base_height + 1)
    return None


def check_floor_wanted(height: int) -> None:
    """A height below 1 releases nothing, so `height - kept` is right in a young chain too."""
    if type(height) is not int or height >= 2**63:
        raise UsageError(f"a height is a whole number below 2**63, not {height!r}")


def check_history_events(
    journal: Journal, events: Iterable[object], next_part: tuple[int, int] | None
) -> tuple[int, int] | None:
    """`next_part` is the height and offset with which a snapshot may go on, as is the result."""
    for event in events:
        if isinstance(event, Prune):
            check_floor_wanted(event.height)
        elif isinstance(event, SaveSnapshot):
            check_snapshot_height(journal, event.height)
            next_part = _check_part(event, next_part)
    return next_part


def check_snapshot_height(journal: Journal, height: int) -> None:
    check_height(height, "height")
    if height < journal.floor:  # It is out of date, and will be ignored.
        return
    if height > block_height(journal) or journal.delivery(height).payloads:
        raise UsageError(
            f"a snapshot is of a block that ends an epoch, and height {height} is not one here: "
            "save it when block.ends_epoch"
        )


def _check_part(event: SaveSnapshot, expected: tuple[int, int] | None) -> tuple[int, int] | None:
    if not isinstance(event.data, bytes):
        raise UsageError(f"a snapshot's data must be bytes, not {type(event.data).__name__}")
    if event.offset != 0 and (event.height, event.offset) != expected:
        raise UsageError("the parts of a snapshot must come in order, from offset 0")
    if event.more and len(event.data) % SNAPSHOT_PIECE:
        raise UsageError(f"each part but the last must be a multiple of {SNAPSHOT_PIECE} bytes")
    return (event.height, event.offset + len(event.data)) if event.more else None
