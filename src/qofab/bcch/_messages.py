"""The messages of the broadcast channel, and the proof that a batch is part of a list."""

from hashlib import sha256

import attrs

from qofab._base.codec import Digest, Signature, encode
from qofab._base.ids import ID_SIZE
from qofab._base.limits import BATCH_ENTRIES
from qofab._kernel.gossip import Announcement
from qofab._kernel.signing import Certificate, Statement, certifies
from qofab._kernel.wire import message
from qofab.cluster import Cluster

NO_BATCH = bytes(32)
OWN, RELAYED = b"\1", b"\0"


def echo_statement(sender: int, label: int, digest: bytes) -> Statement:
    return Statement(b"echo", (sender, label), digest)


@attrs.frozen
class Batch:
    """The next entries of `sender`'s list. Its batches are labelled 0, 1, 2 and so on."""

    sender: int
    label: int
    previous: Digest
    ids: bytes
    marks: bytes
    """A byte an entry: OWN if it was submitted to the sender, RELAYED if not."""
    size: int
    """The bytes in the bodies of the sender's own entries."""

    def statement(self) -> Statement:
        return echo_statement(self.sender, self.label, sha256(encode(self)).digest())

    def mean_size(self) -> int:
        return self.size // max(self.marks.count(OWN), 1)

    def well_formed(self) -> bool:
        count = self.marks.count(OWN) + self.marks.count(RELAYED)
        return 0 < count == len(self.marks) <= BATCH_ENTRIES and len(self.ids) == count * ID_SIZE


@attrs.frozen
class Proof:
    batch: Batch
    certificate: Certificate

    def size(self) -> int:
        """About how many bytes it takes on the wire."""
        return len(self.batch.ids) + len(self.batch.marks) + 72 * len(self.certificate) + 96

    def own_signature(self) -> bytes:
        """The signature of the batch's sender, in a proof that holds."""
        return next(vote.signature for vote in self.certificate if vote.signer == self.batch.sender)


def proves(cluster: Cluster, statement: Statement, certificate: Certificate) -> bool:
    """Whether a quorum echoed the batch. Its sender must be among them, to answer for it."""
    sender = statement.slot[0]
    return any(vote.signer == sender for vote in certificate) and certifies(
        cluster, statement, certificate
    )


@message(1)
@attrs.frozen
class Offer:
    """A batch from its sender, with the sender's own echo."""

    batch: Batch
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return self.batch.statement()


@message(2)
@attrs.frozen
class Echo:
    sender: int
    label: int
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return echo_statement(self.sender, self.label, self.digest)


@message(3)
@attrs.frozen
class Final:
    """From a batch's sender: the certificate for the batch that it offered."""

    label: int
    digest: Digest
    certificate: Certificate


@message(4)
@attrs.frozen
class Missing:
    sender: int
    start: int
    stop: int


@message(5)
@attrs.frozen
class Resend:
    proofs: tuple[Proof, ...]


@message(6)
@attrs.frozen
class Want:
    ids: bytes


@message(7)
@attrs.frozen
class Bodies:
    bodies: tuple[bytes, ...]


@message(8)
@attrs.frozen
class Clock(Announcement):
    """The vector clock: how many certified batches of each list the node holds."""
