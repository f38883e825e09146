"""The closing certificate: a quorum's signatures on an epoch's last header and the next cluster."""

from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from itertools import pairwise

import attrs
import msgpack

from qofab._base.limits import MAX_ITEMS
from qofab._chain.header import Header
from qofab._chain.layout import Reader, opening, parse, sized
from qofab._kernel.signing import Certificate, Statement, Vote, certifies
from qofab.cluster import Cluster
from qofab.errors import FormatError


def closing_statement(digest: bytes) -> Statement:
    return Statement(b"closing", (), digest)


def _as_bytes(successor: Cluster | bytes | None) -> bytes:
    return bytes(successor or b"")


@attrs.frozen(slots=False)
class Closing:
    header: Header
    """Of the empty block that ends the epoch."""
    round: int
    """The epoch's last round."""
    _successor: Cluster | bytes | None = attrs.field(eq=_as_bytes)
    votes: Certificate = ()
    """In the order of their signers, who are numbered as in the epoch that ends."""

    @property
    def epoch(self) -> int:
        return self.header.epoch

    @cached_property
    def successor(self) -> Cluster | None:
        """None if the epoch ends with the cluster unchanged.

        Checking a cluster's keys is slow, and a stranger's proof could hold many thousands. So
        after `read`, ask for this only once `verify` has accepted the certificate.
        """
        given = self._successor
        return Cluster.from_bytes(given) if isinstance(given, bytes) else given

    @cached_property
    def generation(self) -> int:
        """The one that the successor states, or 0 if there is none. It is cheap to ask."""
        if not isinstance(self._successor, bytes):
            return self._successor.generation if self._successor else 0
        try:
            stated = dict(msgpack.unpackb(self._successor, max_array_len=MAX_ITEMS)[-1])
        except (ValueError, TypeError, LookupError, RecursionError, msgpack.UnpackException):
            return 0
        generation = stated.get("generation")
        return generation if type(generation) is int and generation > 0 else 0

    @cached_property
    def statement(self) -> Statement:
        return closing_statement(sha256(self._content()).digest())

    def next_cluster(self, cluster: Cluster) -> Cluster:
        """The cluster of the next epoch, given that of this one."""
        return (self.successor or cluster).in_epoch(self.epoch + 1)

    def verify(self, cluster: Cluster) -> bool:
        """Whether a quorum of `cluster` closed the epoch so. They sign only in their own epochs."""
        try:
            return (
                self.header.ends_epoch
                and self.epoch < 2**32 - 1
                and all(first.signer < second.signer for first, second in pairwise(self.votes))
                and certifies(cluster.in_epoch(self.epoch), self.statement, self.votes)
                and (self.successor is None or self.successor.parent == cluster.identity)
            )
        except FormatError:
            return False

    @classmethod
    def from_bytes(cls, data: bytes) -> "Closing":
        """Unlike `read`, this checks the successor at once."""
        closing = cls.from_peer(data)
        return attrs.evolve(closing, successor=closing.successor)

    @classmethod
    def from_peer(cls, data: bytes) -> "Closing":
        """A successor's keys are costly to check, so that waits for a quorum in `verify`."""
        return parse("a closing certificate", data, cls.read)

    @classmethod
    def read(cls, reader: Reader) -> "Closing":
        reader.opening(b"C")
        header, round, successor = Header.read(reader), reader.number(8), reader.sized(4)
        if header.count or not header.ends_epoch:
            raise FormatError("its header does not end an epoch")
        votes = tuple([Vote(reader.number(2), reader.take(64)) for _ in range(reader.number(2))])
        return cls(header, round, successor or None, votes)

    def __bytes__(self) -> bytes:
        votes = [vote.signer.to_bytes(2) + vote.signature for vote in self.votes]
        return b"".join([self._content(), len(votes).to_bytes(2), *votes])

    def _content(self) -> bytes:
        successor = sized(_as_bytes(self._successor), 4)
        return opening(b"C") + bytes(self.header) + self.round.to_bytes(8) + successor


def walk(cluster: Cluster, closings: Iterable[Closing]) -> Cluster | None:
    """The newest cluster that the certificates lead to from `cluster`, or None if one is false.

    They come oldest first. Those that lead up to `cluster`, and those that change nothing, are
    passed over unchecked, so a proof needs only the changes.
    """
    for closing in closings:
        if closing.generation > cluster.generation:
            if not closing.verify(cluster):
                return None
            cluster = closing.next_cluster(cluster)
    return cluster
