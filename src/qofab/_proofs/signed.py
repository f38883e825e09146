"""A header with the f + 1 signatures that prove it, and the way to its signers.

The members in force sign the header of any height. So a block can still be proven when those who
made it have left, and whoever holds the newest cluster file need trust no retired key.
"""

from functools import cached_property
from hashlib import sha256
from itertools import pairwise

import attrs

from qofab._base.codec import Digest
from qofab._base.limits import MAX_ITEMS
from qofab._kernel.signing import Certificate, Statement, verify
from qofab._proofs.closing import Closing, walk
from qofab._proofs.header import Header, header_statement
from qofab._proofs.layout import Reader, opening, sized, votes_bytes
from qofab.cluster import Cluster
from qofab.errors import FormatError
from qofab.sealing._envelope import Committee, committee_of, in_version


def outcome_statement(digest: bytes) -> Statement:
    """It has no slot, since a mended application signs a second outcome for a height."""
    return Statement(b"outcome", (), digest)


@attrs.frozen
class OutcomeHashes:
    """What members sign of an application's outcome. `root` is over the hashes of its results."""

    root: Digest
    state_hash: bytes

    def __bytes__(self) -> bytes:
        return opening(b"O") + self.root + sized(self.state_hash, 1)


@attrs.frozen(slots=False)
class SignedHeader:
    header: Header
    votes: Certificate
    """In the order of their signers."""
    changes: tuple[Closing, ...] = ()
    """The changes that led to the signers' cluster, oldest first."""
    sealed_to: Committee | None = None
    """The committee of the block's envelopes, if that is not the signers'.

    The votes cover it. A verifier seals for it again, and that takes seconds if it is a huge one.
    """
    made_by: bytes | None = None
    """The identity of the block's cluster, if that is not the signers'. The votes cover it too."""
    outcome: OutcomeHashes | None = None
    """In the proof of a result. The votes then cover it, and have another purpose."""

    @classmethod
    def of(
        cls, header: Header, changes: tuple[Closing, ...], made_by: Cluster, *, has_seals: bool
    ) -> "SignedHeader":
        """Without votes. `changes` lead to the signers, and `made_by` is the block's cluster."""
        if made_by.generation == len(changes):
            return cls(header, (), changes)
        sealed_to = in_version(committee_of(made_by), 1) if has_seals else None
        return cls(header, (), changes, sealed_to, made_by.identity)

    @classmethod
    def read(cls, reader: Reader) -> "SignedHeader":
        header, votes = Header.read(reader), reader.votes()
        changes: list[Closing] = []
        sealed_to = made_by = outcome = None
        left = reader.number(2)
        while len(changes) < left and reader.is_at(b"C"):
            changes.append(Closing.read(reader))
        if (left := left - len(changes)) and reader.is_at(b"K"):
            sealed_to, left = _read_committee(reader), left - 1
        if left and reader.is_at(b"M"):
            reader.opening(b"M")
            made_by, left = reader.take(32), left - 1
        if left:
            reader.opening(b"O")
            outcome = OutcomeHashes(reader.take(32), reader.sized(1))
        if left > 1:
            raise FormatError("it has annexes that no header has")
        if not all(closing.generation for closing in changes):
            raise FormatError("it holds a closing certificate that changes nothing")
        return cls(header, votes, tuple(changes), sealed_to, made_by, outcome)

    def __bytes__(self) -> bytes:
        return self._bytes

    @cached_property
    def _bytes(self) -> bytes:
        """All the receipts of a block share this, and the statement."""
        annexes = [*map(bytes, self.changes), *self._signed_annexes()]
        parts = [bytes(self.header), votes_bytes(self.votes), len(annexes).to_bytes(2), *annexes]
        return b"".join(parts)

    @cached_property
    def statement(self) -> Statement:
        """What the votes sign."""
        content = b"".join([bytes(self.header), *self._signed_annexes()])
        if self.outcome:
            return outcome_statement(sha256(content).digest())
        return header_statement(self.header.height, sha256(content).digest())

    def since(self, generation: int) -> "SignedHeader":
        """Without the changes that the holder of a cluster file of this generation knows."""
        later = [closing for closing in self.changes if closing.generation > generation]
        return attrs.evolve(self, changes=tuple(later))

    def verify(self, cluster: Cluster) -> bool:
        """Whether more than f members signed it. One of them is correct, so it is the block's."""
        signers, statement = walk(cluster, self.changes), self.statement
        return (
            signers is not None
            and not self._is_after(signers)
            and len(self.votes) > signers.f
            and all(first.signer < second.signer for first, second in pairwise(self.votes))
            and all(verify(signers, statement, vote.signer, vote.signature) for vote in self.votes)
        )

    def committee(self, cluster: Cluster) -> Committee:
        """That of the block's envelopes, once `verify` has accepted `cluster`."""
        committee = self.sealed_to or committee_of(walk(cluster, self.changes) or cluster)
        return in_version(committee, self.header.version)

    def _signed_annexes(self) -> list[bytes]:
        annexes = [_committee_bytes(self.sealed_to)] if self.sealed_to else []
        annexes += [opening(b"M") + self.made_by] if self.made_by else []
        return [*annexes, bytes(self.outcome)] if self.outcome else annexes

    def _is_after(self, signers: Cluster) -> bool:
        """Unless its epochs end by themselves, a cluster has one, and signs for no later one."""
        if signers.epoch_heights is not None or (signers.generation and not self.changes):
            return False
        return self.header.epoch > (self.changes[-1].epoch + 1 if self.changes else 0)


def _committee_bytes(committee: Committee) -> bytes:
    numbers = committee.f.to_bytes(2) + len(committee.curve_keys).to_bytes(2)
    return b"".join([opening(b"K"), committee.chain, numbers, *committee.curve_keys])


def _read_committee(reader: Reader) -> Committee:
    reader.opening(b"K")
    chain, f, n = reader.take(32), reader.number(2), reader.number(2)
    if not 3 * f < n <= MAX_ITEMS:
        raise FormatError("its committee is one that no cluster has")
    return Committee(chain, f, tuple([reader.take(32) for _ in range(n)]))
