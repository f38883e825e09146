"""The closing certificate: a quorum's signatures on an epoch's last header and the next cluster."""

from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from itertools import pairwise

import attrs

from qofab._chain.header import Header
from qofab._chain.layout import Reader, opening, parse, sized
from qofab._kernel.signing import Certificate, Statement, Vote, certifies
from qofab.cluster import Cluster
from qofab.errors import FormatError


def closing_statement(digest: bytes) -> Statement:
    return Statement(b"closing", (), digest)


@attrs.frozen(slots=False)
class Closing:
    header: Header
    """Of the empty block that ends the epoch."""
    round: int
    """The epoch's last round."""
    successor: Cluster | None
    """None if the epoch ends with the cluster unchanged."""
    votes: Certificate = ()
    """In the order of their signers, who are numbered as in the epoch that ends."""

    @property
    def epoch(self) -> int:
        return self.header.epoch

    @cached_property
    def statement(self) -> Statement:
        return closing_statement(sha256(self._content()).digest())

    def next_cluster(self, cluster: Cluster) -> Cluster:
        """The cluster of the next epoch, given that of this one."""
        return (self.successor or cluster).in_epoch(self.epoch + 1)

    def verify(self, cluster: Cluster) -> bool:
        """Whether a quorum of `cluster` closed the epoch so. They sign only in their own epochs."""
        return (
            self.header.ends_epoch
            and self.epoch < 2**32 - 1
            and (self.successor is None or self.successor.parent == cluster.identity)
            and all(first.signer < second.signer for first, second in pairwise(self.votes))
            and certifies(cluster.in_epoch(self.epoch), self.statement, self.votes)
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "Closing":
        return parse("a closing certificate", data, cls.read)

    @classmethod
    def read(cls, reader: Reader) -> "Closing":
        reader.opening(b"C")
        header, round, successor = Header.read(reader), reader.number(8), reader.sized(4)
        if header.count or not header.ends_epoch:
            raise FormatError("its header does not end an epoch")
        votes = tuple([Vote(reader.number(2), reader.take(64)) for _ in range(reader.number(2))])
        return cls(header, round, Cluster.from_bytes(successor) if successor else None, votes)

    def __bytes__(self) -> bytes:
        votes = [vote.signer.to_bytes(2) + vote.signature for vote in self.votes]
        return b"".join([self._content(), len(votes).to_bytes(2), *votes])

    def _content(self) -> bytes:
        successor = sized(bytes(self.successor) if self.successor else b"", 4)
        return opening(b"C") + bytes(self.header) + self.round.to_bytes(8) + successor


def walk(cluster: Cluster, closings: Iterable[Closing]) -> Cluster | None:
    """The newest cluster that the certificates lead to from `cluster`, or None if one is false.

    They come oldest first. Those that lead up to `cluster`, and those that change nothing, are
    passed over unchecked, so a proof needs only the changes.
    """
    for closing in closings:
        if closing.successor and closing.successor.generation > cluster.generation:
            if not closing.verify(cluster):
                return None
            cluster = closing.next_cluster(cluster)
    return cluster
