"""Attestations: members' word that their cluster was still in force when they saw a challenge.

A gateway can hide a change, and a client that sealed for retired members would give its payload
to whoever has their keys. So it first draws a challenge, and has n - f members sign it. A change
needs a quorum's closing signatures, and a correct member attests nothing for a cluster that it has
closed. Any n - f members and a quorum share a correct one, so no change came before the challenge.

Members sign the root of a tree of challenges, so that one signature serves many clients. A client
can get any number of these signatures. They are therefore no `Statement`: those are signed as a
hash of 32 bytes and these as a longer text, so no two of them are evidence of equivocation.
"""

from itertools import pairwise

import attrs
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

from qofab._kernel.signing import Certificate
from qofab._proofs.layout import Reader, opening, parse, votes_bytes
from qofab._proofs.tree import group_sizes, leads_to, leaf
from qofab.cluster import Cluster, NodeKey
from qofab.errors import FormatError

CHALLENGE_SIZE = 32


@attrs.frozen
class Attestation:
    generation: int
    root: bytes
    count: int
    """How many challenges the tree holds."""
    position: int
    path: tuple[bytes, ...]
    votes: Certificate

    def signers(self, cluster: Cluster, challenge: bytes) -> set[int] | None:
        """The members who signed `challenge` for this cluster. None if any part is false."""
        holds = (
            self.generation == cluster.generation
            and leads_to(self.root, self.count, self.position, self.path)
            and leaf(self.position, self.path) == challenge
            and all(first.signer < second.signer for first, second in pairwise(self.votes))
            and all(is_attested(cluster, self.root, v.signer, v.signature) for v in self.votes)
        )
        return {vote.signer for vote in self.votes} if holds else None

    @classmethod
    def from_bytes(cls, data: bytes) -> "Attestation":
        return parse("an attestation", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "Attestation":
        reader.opening(b"A")
        generation, root = reader.number(4), reader.take(32)
        count, position = reader.number(2), reader.number(2)
        if position >= count:
            raise FormatError("its position lies beyond its tree")
        path = tuple(map(reader.take, group_sizes(count, position)))
        return cls(generation, root, count, position, path, reader.votes())

    def __bytes__(self) -> bytes:
        head = [opening(b"A"), self.generation.to_bytes(4), self.root]
        place = [self.count.to_bytes(2), self.position.to_bytes(2), *self.path]
        return b"".join([*head, *place, votes_bytes(self.votes)])


def sign_attestation(cluster: Cluster, key: NodeKey, root: bytes) -> bytes:
    """A member must not call this once it knows that a successor ends its epoch."""
    return SigningKey(key.derive("signing")).sign(_signed_bytes(cluster, root)).signature


def is_attested(cluster: Cluster, root: bytes, signer: int, signature: bytes) -> bool:
    if signer >= cluster.n:
        return False
    try:
        VerifyKey(cluster.members[signer].public_key).verify(
            _signed_bytes(cluster, root), signature
        )
    except BadSignatureError:
        return False
    return True


def _signed_bytes(cluster: Cluster, root: bytes) -> bytes:
    """The identity covers the generation."""
    return b"qofab attestation\1" + cluster.identity + root
