"""The snapshots that a node holds.

The base is one that a quorum has signed. It is the one offered to peers, and the floor never passes
it. A few newer ones wait to become the base. Each snapshot's pieces are stored under a serial
number of its own, so a draft that a crash cut short can never be mistaken for part of another.
"""

from collections.abc import Iterator
from hashlib import sha256

import attrs

from qofab._base.codec import Digest, Signature, encode
from qofab._base.limits import NEWER_SNAPSHOTS, SNAPSHOT_PIECE
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.signing import Certificate, Statement
from qofab._peers.positions import HeldSnapshot

NO_PIECES = bytes(32)


@attrs.frozen
class Manifest:
    """What the members of `epoch` sign of the state with which that epoch began."""

    epoch: int
    height: int
    size: int
    digest: Digest
    """Of the last piece."""
    window: tuple[int, ...]

    @property
    def statement(self) -> Statement:
        return Statement(b"snapshot", (), sha256(encode(self)).digest())

    @property
    def pieces(self) -> int:
        return -(-self.size // SNAPSHOT_PIECE)

    @property
    def lowest_outline(self) -> int:
        return min(self.window[0], self.height)


@attrs.frozen
class SnapshotProof:
    """What a gateway gives a full node."""

    manifest: Manifest
    certificate: Certificate


@attrs.frozen
class Piece:
    """Each names the one before it. Fetched from the last to the first, each is checked alone.

    The first names the digest of the marks, by which later blocks leave their repeats out.
    """

    before: Digest
    data: bytes

    @property
    def digest(self) -> bytes:
        return sha256(self.before + self.data).digest()


@attrs.frozen
class Install:
    """A node's plan to skip to a snapshot that it has fetched."""

    manifest: Manifest
    height: int
    """The store has the ids up to this height, as far as the window needs them."""


def is_installing(journal: Journal) -> bool:
    return journal.get(keys.INSTALL, Install) is not None


@attrs.frozen
class Kept:
    serial: int
    manifest: Manifest
    signature: Signature | None = None
    certificate: Certificate = ()

    @property
    def height(self) -> int:
        return self.manifest.height

    @property
    def held(self) -> HeldSnapshot:
        return HeldSnapshot(self.height, self.manifest.statement.digest, self.signature)


@attrs.frozen
class Draft:
    height: int
    serial: int
    size: int = 0
    digest: Digest = NO_PIECES


@attrs.frozen
class _SnapshotIndex:
    serials: int = 0
    base: Kept | None = None
    newer: tuple[Kept, ...] = ()
    unsigned: Draft | None = None


def piece_key(serial: int, index: int) -> bytes:
    return keys.numbered(keys.PIECE, serial, index)


class SnapshotStore:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        stored = journal.get(keys.SNAPSHOTS, _SnapshotIndex) or _SnapshotIndex()
        self.serials, self.base, self.newer = stored.serials, stored.base, stored.newer
        self.unsigned = stored.unsigned
        """A whole snapshot that waits for the closing certificate, which names the signers."""
        self.due: int | None = None
        """The height of the newer snapshot that a lease runs for. No later one pushes it out."""

    def __iter__(self) -> Iterator[Kept]:
        return iter((self.base, *self.newer) if self.base else self.newer)

    @property
    def base_height(self) -> int:
        return self.base.height if self.base else 0

    def new_serial(self) -> int:
        self.serials += 1
        self._save()
        return self.serials

    def piece(self, kept: Kept, index: int) -> Piece:
        return self._journal.require(piece_key(kept.serial, index), Piece)

    def set_unsigned(self, draft: Draft | None) -> None:
        self.unsigned = draft
        self._save()

    def put(self, kept: Kept) -> None:
        """Add a newer snapshot, or replace the one of its height."""
        by_height = {each.height: each for each in (*self.newer, kept)}
        heights = sorted(by_height, key=lambda height: (height == self.due, height))
        self.newer = tuple(by_height[height] for height in sorted(heights[-NEWER_SNAPSHOTS:]))
        self._save()

    def move_base(self, kept: Kept) -> None:
        self.base, self.due = kept, None
        self.newer = tuple(each for each in self.newer if each.height > kept.height)
        self._save()

    def _save(self) -> None:
        self._journal.put(
            keys.SNAPSHOTS, _SnapshotIndex(self.serials, self.base, self.newer, self.unsigned)
        )
