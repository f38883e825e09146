"""Receipts: proof of a payload's place, for anyone who holds the cluster file."""

from collections.abc import Mapping
from functools import cached_property, partial
from hashlib import sha256

import attrs

from qofab._base.ids import ID_SIZE, split_ids
from qofab._base.parameters import ENVELOPE_TAGS
from qofab._proofs.header import Header
from qofab._proofs.layout import Reader, opening, parse, positioned, sized
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree, group_sizes, leads_to, leaf
from qofab.cluster import Cluster
from qofab.errors import FormatError, UsageError
from qofab.events import Block
from qofab.sealing._envelope import (
    VERSION_AT,
    in_version,
    peek,
    seal_with,
)


@attrs.frozen
class Seal:
    """With the payload, these give its envelope again, so a receipt need not carry that."""

    seed: bytes
    label: bytes
    version: int = 1
    """The envelope's."""

    @classmethod
    def read(cls, reader: Reader, header: Header) -> "Seal":
        version = reader.number(1) if header.version > 1 else 1
        if not 1 <= version <= header.version:
            raise FormatError("its seal is of a version that its block cannot hold")
        return cls(reader.take(32), reader.sized(2), version)

    def bytes_under(self, header: Header) -> bytes:
        version = self.version.to_bytes(1) if header.version > 1 else b""
        return version + self.seed + sized(self.label, 2)


@attrs.frozen(repr=False)
class Receipt:
    """A signed header and the path to one id. It says nothing until `verify_receipt` accepts it."""

    signed: SignedHeader
    position: int
    """The place in `block.delivery.payloads`."""
    path: tuple[bytes, ...]
    seal: Seal | None = None

    @property
    def height(self) -> int:
        return self.signed.header.height

    @property
    def index(self) -> int:
        """The place in `block.payloads`, which leaves void envelopes and repeats out."""
        left_out = self.signed.header.void | self.signed.header.repeat
        return self.position - (left_out & (1 << self.position) - 1).bit_count()

    @property
    def time(self) -> float | None:
        """The block's time."""
        time_ms = self.signed.header.time_ms
        return None if time_ms is None else time_ms / 1000

    @property
    def epoch(self) -> int:
        return self.signed.header.epoch

    @property
    def id(self) -> bytes:
        """The SHA-256 of what was delivered: the payload, or its envelope."""
        return leaf(self.position, self.path)

    @property
    def void(self) -> bool:
        """Whether it is for an envelope that was ordered but did not open."""
        return self.signed.header.is_void(self.position)

    @property
    def repeat(self) -> bool:
        """Whether it is for a later copy of a payload, or a later envelope of a signer."""
        return bool(self.signed.header.repeat >> self.position & 1)

    @property
    def seed(self) -> bytes | None:
        return self.seal.seed if self.seal else None

    @property
    def label(self) -> bytes | None:
        return self.seal.label if self.seal else None

    @classmethod
    def from_bytes(cls, data: bytes) -> "Receipt":
        """The reverse of `bytes(receipt)`. Raises `FormatError` for anything else."""
        return parse("a receipt", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "Receipt":
        reader.opening(b"R")
        signed, position = SignedHeader.read(reader), reader.number(2)
        if position >= signed.header.count:
            raise FormatError("its position lies beyond the block")
        path = tuple(map(reader.take, group_sizes(signed.header.count, position)))
        seal = Seal.read(reader, signed.header) if reader.flag() else None
        return cls(signed, position, path, seal)

    def __bytes__(self) -> bytes:
        seal = b"\1" + self.seal.bytes_under(self.signed.header) if self.seal else b"\0"
        parts = [opening(b"R"), bytes(self.signed), self.position.to_bytes(2), *self.path, seal]
        return b"".join(parts)

    def __repr__(self) -> str:
        place = "void" if self.void else "repeat" if self.repeat else f"index={self.index}"
        return f"Receipt(height={self.height}, {place})"


@attrs.frozen(slots=False, repr=False)
class BlockReceipts:
    """The receipts of a whole block, in 32 bytes a payload."""

    signed: SignedHeader
    ids: bytes
    """Joined end to end."""
    seals: Mapping[int, Seal] = attrs.field(factory=dict, hash=False)

    @property
    def height(self) -> int:
        return self.signed.header.height

    @cached_property
    def positions(self) -> dict[bytes, int]:
        """Each id's position in the delivery."""
        return {id: position for position, id in enumerate(split_ids(self.ids))}

    @cached_property
    def _tree(self) -> IdTree:
        return IdTree(self.ids)

    def receipt(self, position: int) -> Receipt:
        return Receipt(self.signed, position, self._tree.path(position), self.seals.get(position))

    def find(self, payload: bytes) -> Receipt | None:
        """The receipt of a payload, or of an envelope, if it was delivered in this block."""
        position = self.positions.get(sha256(payload).digest())
        return None if position is None else self.receipt(position)

    def verify(self, cluster: Cluster) -> bool:
        """Whether the header and the ids are the block's. Only `verify_receipt` checks a seal."""
        return self.signed.verify(cluster) and self._tree.root == self.signed.header.root

    @classmethod
    def from_bytes(cls, data: bytes) -> "BlockReceipts":
        return parse("a block's receipts", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "BlockReceipts":
        reader.opening(b"I")
        signed = SignedHeader.read(reader)
        ids = reader.take(signed.header.count * ID_SIZE)
        seals = reader.positioned(signed.header.count, partial(Seal.read, header=signed.header))
        return cls(signed, ids, seals)

    def __bytes__(self) -> bytes:
        seals = {at: seal.bytes_under(self.signed.header) for at, seal in self.seals.items()}
        return b"".join([opening(b"I"), bytes(self.signed), self.ids, positioned(seals)])


def seals_of(block: Block) -> dict[int, Seal]:
    payloads, verdicts = block.delivery.payloads, block.verdicts.items()
    return {at: Seal(v.seed, v.label, payloads[at][VERSION_AT]) for at, v in verdicts if v}


def verify_receipt(cluster: Cluster, payload: bytes, receipt: Receipt | bytes) -> bool:
    """Whether `receipt` proves that `payload` stands at its height and index in this chain.

    A receipt's bytes will do for the receipt. For a sealed payload, so will its envelope for the
    payload, unless that is void or a repeat.
    `cluster` is the one that signed the receipt, or an earlier one.
    """
    proven = _proven(cluster, payload, receipt)
    return (
        proven is not None
        and not (proven.void or proven.repeat)
        and _is_of(cluster, payload, proven)
    )


def verify_repeat(cluster: Cluster, payload: bytes, receipt: Receipt | bytes) -> bool:
    """Whether `receipt` proves that `payload`, or an envelope of it, was left out as a repeat."""
    proven = _proven(cluster, payload, receipt)
    return proven is not None and proven.repeat and _is_of(cluster, payload, proven)


def verify_void(cluster: Cluster, envelope: bytes, receipt: Receipt | bytes) -> bool:
    """Whether `receipt` proves that `envelope` was ordered and did not open."""
    proven = _proven(cluster, envelope, receipt)
    if proven is None or not proven.void:
        return False
    return proven.seal is None and proven.id == sha256(envelope).digest()


def _is_of(cluster: Cluster, payload: bytes, receipt: Receipt) -> bool:
    """Whether a receipt that holds, and is not void, is that of this payload or envelope."""
    is_delivered, seal = sha256(payload).digest() == receipt.id, receipt.seal
    if seal is None:
        return is_delivered
    if receipt.signed.header.unlabelled >> receipt.position & 1:
        return False  # The header does not say that it opens.
    committee = receipt.signed.committee(cluster)
    if payload[:8] in ENVELOPE_TAGS[: committee.version]:
        # It must be the one that was delivered: sealed again by a stranger, it is never opened.
        opened = peek(committee, payload, seal.seed) if is_delivered else None
        return opened is not None and Seal(opened.seed, opened.label, payload[VERSION_AT]) == seal
    # The header says that this id opens, and no other payload seals to the same bytes.
    envelope = seal_with(in_version(committee, seal.version), seal.seed, payload, seal.label)
    return sha256(envelope).digest() == receipt.id


def _proven(cluster: Cluster, payload: bytes, receipt: Receipt | bytes) -> Receipt | None:
    """The receipt, if its signatures and its path hold."""
    if not isinstance(cluster, Cluster):
        raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
    if not isinstance(payload, bytes):
        raise UsageError(f"a payload must be bytes, not {type(payload).__name__}")
    if not isinstance(receipt, Receipt):
        try:
            receipt = Receipt.from_bytes(receipt)
        except FormatError:
            return None
    header = receipt.signed.header
    holds = leads_to(header.root, header.count, receipt.position, receipt.path)
    return receipt if holds and receipt.signed.verify(cluster) else None
