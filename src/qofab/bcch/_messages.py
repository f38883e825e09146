"""The messages of the broadcast channel, and the proof that a batch is part of a list."""

from hashlib import sha256

import attrs

from qofab._base.codec import Digest, Signature, encode
from qofab._base.ids import ID_SIZE
from qofab._base.limits import BATCH_ENTRIES, BATCHES_AHEAD, PIECE_BYTES
from qofab._kernel.signing import ECHO, Statement, echo_statement, split_echoes, verify
from qofab._kernel.wire import message
from qofab.cluster import Cluster

NO_BATCH = bytes(32)
OWN, RELAYED = b"\1", b"\0"


@attrs.frozen
class Batch:
    """The next entries of `sender`'s list. Its batches are labelled 0, 1, 2 and so on."""

    sender: int
    label: int
    previous: Digest
    ids: bytes
    origins: bytes
    """A byte an entry: OWN if it was submitted to the sender, RELAYED if not."""
    size: int
    """The bytes in the bodies of the sender's own entries."""

    def digest(self) -> bytes:
        return sha256(encode(self)).digest()

    def echo(self) -> bytes:
        return ECHO.pack(self.sender, self.label, self.digest())

    def wire_size(self) -> int:
        return len(self.ids) + len(self.origins) + 96

    def mean_size(self) -> int:
        return self.size // max(self.origins.count(OWN), 1)

    def well_formed(self) -> bool:
        count = self.origins.count(OWN) + self.origins.count(RELAYED)
        return 0 < count == len(self.origins) <= BATCH_ENTRIES and len(self.ids) == count * ID_SIZE


@attrs.frozen
class EchoSet:
    """The echoes that one node signed together."""

    signer: int
    echoes: bytes
    signature: Signature

    def well_formed(self, n: int) -> bool:
        return 0 < len(self.echoes) <= 2 * n * ECHO.size and not len(self.echoes) % ECHO.size

    def holds(self, cluster: Cluster) -> bool:
        return verify(cluster, echo_statement(self.echoes), self.signer, self.signature)


@attrs.frozen
class Proof:
    """Batches of one list in a row, and the sets in which a quorum echoed the last of them.

    That one names the hash of the one before, and so on, so it proves them all.
    """

    batches: tuple[Batch, ...]
    sets: tuple[EchoSet, ...]

    def wire_size(self) -> int:
        sets = sum(len(each.echoes) + 72 for each in self.sets)
        return sum(map(Batch.wire_size, self.batches)) + sets

    def well_formed(self, n: int) -> bool:
        """It must not exceed a piece, or a node that took it could not pass it on."""
        batches = self.batches
        return (
            0 < len(batches) <= BATCHES_AHEAD
            and batches[0].sender < n
            and sum(map(Batch.wire_size, batches[:-1])) < PIECE_BYTES
            and all(
                batch.well_formed() and (batch.sender, batch.label) == (batches[0].sender, label)
                for label, batch in enumerate(batches, batches[0].label)
            )
            and all(each.well_formed(n) for each in self.sets)
        )

    def digests(self, cluster: Cluster) -> list[bytes] | None:
        """Those of the batches, if it holds. Their sender must have signed, to answer for them."""
        if not self.well_formed(cluster.n):
            return None
        digests, last = [batch.digest() for batch in self.batches], self.batches[-1]
        echo, signers = ECHO.pack(last.sender, last.label, digests[-1]), self.signers()
        holds = (
            [batch.previous for batch in self.batches[1:]] == digests[:-1]
            and cluster.quorum <= len(signers) == len(self.sets)
            and last.sender in signers
            and all(echo in split_echoes(each.echoes) and each.holds(cluster) for each in self.sets)
        )
        return digests if holds else None

    def signers(self) -> set[int]:
        return {each.signer for each in self.sets}


@message(1)
@attrs.frozen
class Offer:
    """A batch from its sender, with the sender's own echo."""

    batch: Batch
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return echo_statement(self.batch.echo())


@message(2)
@attrs.frozen
class Echoes:
    """A set of echoes, from its signer to all."""

    echoes: bytes
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return echo_statement(self.echoes)


@message(4)
@attrs.frozen
class Missing:
    sender: int
    start: int
    stop: int


@message(5)
@attrs.frozen
class Resend:
    proof: Proof


@message(6)
@attrs.frozen
class Want:
    ids: bytes


@message(7)
@attrs.frozen
class Bodies:
    bodies: tuple[bytes, ...]
