"""What nodes say about snapshots. These frames work whichever epochs the two nodes are in."""

from hashlib import sha256

import attrs

from qofab._base.codec import Digest, Signature, encode
from qofab._base.limits import SNAPSHOT_PIECE
from qofab._kernel.signing import Certificate, Statement
from qofab._kernel.wire import message
from qofab._ledger.outline import Outline
from qofab.sealing._once import Marks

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
class Held:
    height: int
    digest: Digest
    """Of the manifest."""
    signature: Signature | None
    """None from a node that is no member of the manifest's epoch."""


@message(80)
@attrs.frozen
class Holdings:
    height: int
    floor: int
    base: int
    """The height of the snapshot that the node offers, or 0."""
    snapshots: tuple[Held, ...]
    answer_wanted: bool


@message(81)
@attrs.frozen
class WantSnapshot:
    generation: int | None
    """Of the newest cluster that the asker has verified. None if it lacks even the first."""


@message(82)
@attrs.frozen
class SnapshotOffer:
    first: bytes
    """The chain's first cluster, if the asker lacks it."""
    changes: tuple[bytes, ...]
    """The next closing certificates that change the cluster, also those after `closing`."""
    closing: bytes
    """That of the snapshot's height. It is empty if further changes come first."""
    manifest: Manifest
    certificate: Certificate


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
class WantOutlines:
    height: int
    lowest: int


@message(86)
@attrs.frozen
class Outlines:
    height: int
    outlines: tuple[Outline, ...]
    """From `height` downwards."""


@message(90)
@attrs.frozen
class WantMarks:
    height: int
    lowest: int


@message(91)
@attrs.frozen
class MarksAnswer:
    height: int
    records: tuple[Marks, ...]
    """From `height` downwards. Each names the next."""
