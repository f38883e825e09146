"""The closing certificate: a quorum's signatures on an epoch's last header and the next cluster."""

from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from itertools import pairwise

import attrs

from qofab._base.limits import SUCCESSOR_BYTES
from qofab._kernel.signing import Certificate, Statement, certifies
from qofab._proofs.header import Header
from qofab._proofs.layout import Reader, opening, parse, sized, votes_bytes
from qofab.cluster import Cluster
from qofab.errors import FormatError


def closing_statement(digest: bytes) -> Statement:
    return Statement(b"closing", (), digest)


@attrs.frozen
class _Unread:
    """A successor as a stranger gave it. Checking its keys is slow, so it is only hashed."""

    generation: int
    data: bytes

    def __bytes__(self) -> bytes:
        return self.data


def _as_bytes(successor: Cluster | _Unread | None) -> bytes:
    return successor.generation.to_bytes(4) + sized(bytes(successor), 4) if successor else bytes(4)


@attrs.frozen(slots=False)
class Closing:
    header: Header
    """Of the empty block that ends the epoch."""
    round: int
    """The epoch's last round."""
    _successor: Cluster | _Unread | None = attrs.field(eq=_as_bytes)
    votes: Certificate = ()
    """In the order of their signers, who are numbered as in the epoch that ends."""

    @property
    def epoch(self) -> int:
        return self.header.epoch

    @cached_property
    def successor(self) -> Cluster | None:
        """None if the epoch ends with the cluster unchanged.

        Its bytes are read at the first use, which may raise `FormatError`. So ask for this only
        once `verify` has accepted the certificate.
        """
        given = self._successor
        return Cluster.from_bytes(given.data) if isinstance(given, _Unread) else given

    @property
    def generation(self) -> int:
        """The successor's, or 0 if there is none."""
        return self._successor.generation if self._successor else 0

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
                and (self.successor is None or self._follows(self.successor, cluster))
            )
        except FormatError:
            return False

    @classmethod
    def from_bytes(cls, data: bytes) -> "Closing":
        """The reverse of `bytes(closing)`. It says nothing until `verify` accepts it."""
        return parse("a closing certificate", data, cls.read)

    @classmethod
    def read(cls, reader: Reader) -> "Closing":
        reader.opening(b"C")
        header, round, successor = Header.read(reader), reader.number(8), None
        if header.count or not header.ends_epoch:
            raise FormatError("its header does not end an epoch")
        if generation := reader.number(4):
            successor = _Unread(generation, reader.sized(4))
            if len(successor.data) > SUCCESSOR_BYTES:
                raise FormatError("its successor is larger than any may be")
        return cls(header, round, successor, reader.votes())

    def __bytes__(self) -> bytes:
        return self._content() + votes_bytes(self.votes)

    def _content(self) -> bytes:
        successor = _as_bytes(self._successor)
        return opening(b"C") + bytes(self.header) + self.round.to_bytes(8) + successor

    def _follows(self, successor: Cluster, cluster: Cluster) -> bool:
        is_next = successor.generation == self.generation == cluster.generation + 1
        return is_next and successor.parent == cluster.identity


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
