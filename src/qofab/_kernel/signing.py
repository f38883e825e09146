"""Signatures, certificates and evidence.

Everything that a node signs is a `Statement`: for this purpose, in this slot, I back the content
with this digest. A correct node signs one digest a slot, so any two that differ are evidence
against their signer, whichever protocol they come from. The slot `()` is the exception: it is
shared by all heights, so two statements in it prove nothing. A set of echoes has that slot too, and
stands for the statements of its echoes.
"""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from struct import Struct
from typing import TypeAlias

import attrs
from nacl import bindings as sodium
from nacl.exceptions import BadSignatureError

from qofab._base.codec import Digest, MalformedError, Signature, decode, encode
from qofab.cluster import Cluster, NodeKey
from qofab.events import Fault, FaultKind

VERSION = 1
"""Of all that is signed, and of proofs. Stores and wallets hold those, so it never changes."""
_REMEMBERED = 8192

_EVIDENCE = (
    *(b"echo", b"status", b"approve", b"header", b"prepare", b"commit", b"view change"),
    *(b"offer echo", b"lock confirm", b"pre-vote no", b"vote no"),
)
"""The purposes of which a correct node signs one digest a slot, whatever clients ask of it."""
_FOR_CLIENTS = (b"header", b"outcome", b"answer")
"""These name their own height, and must verify for as long as the cluster is the same."""

ECHO = Struct(">QQ32s")
"""The sender, the label and the digest of a batch. A set of echoes has them end to end."""


@attrs.frozen
class Statement:
    purpose: bytes
    slot: tuple[int, ...]
    digest: Digest


@attrs.frozen
class Vote:
    signer: int
    signature: Signature


Certificate: TypeAlias = tuple[Vote, ...]


@attrs.frozen
class _Exhibit:
    version: int
    statement: Statement
    signature: Signature


class Signer:
    def __init__(self, cluster: Cluster, key: NodeKey) -> None:
        self._cluster = cluster
        self._public_key, self._secret_key = sodium.crypto_sign_seed_keypair(key.derive("signing"))
        if self._public_key not in cluster._signers:
            cluster._signers.add(self._public_key)
            cluster._verified.clear()  # It may hold what the first signer made: see `sign`.

    def sign(self, statement: Statement) -> bytes:
        signed = sodium.crypto_sign(_signed_bytes(self._cluster, statement), self._secret_key)
        # A node need not verify its own signatures. But nodes that share a `Cluster` object, as
        # in the simulator, share what it remembers, and would then verify none at all.
        if len(self._cluster._signers) == 1:
            _remember(self._cluster, self._public_key + signed)
        return signed[:64]


def verify(cluster: Cluster, statement: Statement, signer: int, signature: bytes) -> bool:
    return _verify(cluster, _signed_bytes(cluster, statement), signer, signature)


def certifies(cluster: Cluster, statement: Statement, certificate: Certificate) -> bool:
    """Whether the certificate is a quorum of distinct members who all signed the statement."""
    if not cluster.quorum <= len({vote.signer for vote in certificate}) == len(certificate):
        return False
    content = _signed_bytes(cluster, statement)
    return all(_verify(cluster, content, vote.signer, vote.signature) for vote in certificate)


def certificate_of(signatures: Mapping[int, bytes]) -> Certificate:
    return tuple(Vote(signer, signatures[signer]) for signer in sorted(signatures))


def split_echoes(echoes: bytes) -> list[bytes]:
    return [echoes[at : at + ECHO.size] for at in range(0, len(echoes), ECHO.size)]


def echo_statement(echoes: bytes) -> Statement:
    """What the signature of a set of echoes covers. A lone echo is signed in its own slot."""
    if len(echoes) != ECHO.size:
        return Statement(b"echoes", (), sha256(echoes).digest())
    sender, label, digest = ECHO.unpack(echoes)
    return Statement(b"echo", (sender, label), digest)


def equivocation(node: int, *signed: tuple[Statement, bytes], sets: Sequence[bytes] = ()) -> Fault:
    """The fault of having signed twice for one slot. `sets` are the echoes that were signed."""
    exhibits = [encode(_Exhibit(VERSION, *each)) for each in signed]
    return Fault(node, FaultKind.EQUIVOCATION, (*exhibits, *sets))


def verify_evidence(cluster: Cluster, fault: Fault) -> bool:
    """Whether `fault` proves that its node signed two different things for one slot.

    `cluster` is that of the fault's epoch. With another of the chain, it proves nothing.
    """
    try:
        cluster = cluster.in_epoch(fault.epoch)
        first, second = (decode(_Exhibit, each) for each in fault.evidence[:2])
        sets = {echo_statement(each): each for each in fault.evidence[2:]}
    except (MalformedError, TypeError, ValueError):
        return False

    def backed(statement: Statement) -> list[Statement]:
        echoes = split_echoes(sets.get(statement, b""))
        return list(map(echo_statement, echoes)) or [statement]

    both = backed(first.statement) + backed(second.statement)
    said = {each for each in both if each.slot and each.purpose in _EVIDENCE}
    return (
        fault.kind == FaultKind.EQUIVOCATION
        and type(fault.node) is int
        and first.version == second.version == VERSION
        and len({(each.purpose, each.slot) for each in said}) < len(said)
        and all(verify(cluster, e.statement, fault.node, e.signature) for e in (first, second))
    )


def _signed_bytes(cluster: Cluster, statement: Statement) -> bytes:
    facts = (statement.purpose, statement.slot, statement.digest)
    epoch = cluster.generation if statement.purpose in _FOR_CLIENTS else cluster.epoch
    return sha256(encode((b"qofab", VERSION, cluster.identity, epoch, *facts))).digest()


def _verify(cluster: Cluster, content: bytes, signer: int, signature: bytes) -> bool:
    if not 0 <= signer < cluster.n or len(signature) != 64:
        return False
    public_key = cluster.members[signer].public_key
    entry = public_key + signature + content
    if entry not in cluster._verified:
        try:
            sodium.crypto_sign_open(signature + content, public_key)
        except BadSignatureError:
            return False
        _remember(cluster, entry)
    return True


def _remember(cluster: Cluster, entry: bytes) -> None:
    """Note a good signature under its key and content: most are met again in a certificate."""
    if len(cluster._verified) >= _REMEMBERED:
        cluster._verified.clear()
    cluster._verified.add(entry)
