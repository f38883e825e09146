"""Receipts: proof of a payload's place, for anyone who holds the cluster file."""

from collections.abc import Mapping
from functools import cached_property
from hashlib import sha256

import attrs

from qofab._base.ids import ID_SIZE, split_ids
from qofab._proofs.layout import Reader, opening, parse, positioned, sized
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree, group_sizes, leads_to, leaf
from qofab.cluster import Cluster
from qofab.errors import FormatError, UsageError
from qofab.events import Block
from qofab.sealing._envelope import is_envelope, open_envelope, seal_with


@attrs.frozen
class Seal:
    """With the payload, these give its envelope again, so a receipt need not carry that."""

    seed: bytes
    label: bytes

    @classmethod
    def read(cls, reader: Reader) -> "Seal":
        return cls(reader.take(32), reader.sized(2))

    def __bytes__(self) -> bytes:
        return self.seed + sized(self.label, 2)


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
        """The place in `block.payloads`, which leaves void envelopes out."""
        return self.position - (self.signed.header.void & (1 << self.position) - 1).bit_count()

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
        return cls(signed, position, path, Seal.read(reader) if reader.flag() else None)

    def __bytes__(self) -> bytes:
        seal = b"\1" + bytes(self.seal) if self.seal else b"\0"
        parts = [opening(b"R"), bytes(self.signed), self.position.to_bytes(2), *self.path, seal]
        return b"".join(parts)

    def __repr__(self) -> str:
        place = "void" if self.void else f"index={self.index}"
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
        return cls(signed, ids, reader.positioned(signed.header.count, Seal.read))

    def __bytes__(self) -> bytes:
        return b"".join([opening(b"I"), bytes(self.signed), self.ids, positioned(self.seals)])


def seals_of(block: Block) -> dict[int, Seal]:
    return {at: Seal(each.seed, each.label) for at, each in block.verdicts.items() if each}


def verify_receipt(cluster: Cluster, payload: bytes, receipt: Receipt | bytes) -> bool:
    """Whether `receipt` proves that `payload` stands at its height and index in this chain.

    A receipt's bytes will do for the receipt. For a sealed payload, so will its envelope for the
    payload, unless that is void. `cluster` is the one that signed the receipt, or an earlier one.
    """
    proven = _proven(cluster, payload, receipt)
    if proven is None or proven.void:
        return False
    is_delivered = sha256(payload).digest() == proven.id
    if proven.seal is None:
        return is_delivered
    seed, label = proven.seal.seed, proven.seal.label
    committee = proven.signed.committee(cluster)
    if is_envelope(payload):
        # It must be the one that was delivered: sealed again by a stranger, it is never opened.
        opened = open_envelope(committee, payload, seed) if is_delivered else None
        return opened is not None and opened.label == label
    # The header says that this id is not void, and no other payload seals to the same bytes.
    return sha256(seal_with(committee, seed, payload, label)).digest() == proven.id


def verify_void(cluster: Cluster, envelope: bytes, receipt: Receipt | bytes) -> bool:
    """Whether `receipt` proves that `envelope` was ordered and did not open."""
    proven = _proven(cluster, envelope, receipt)
    if proven is None or not proven.void:
        return False
    return proven.seal is None and proven.id == sha256(envelope).digest()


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
