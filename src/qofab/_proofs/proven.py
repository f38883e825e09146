"""A whole block with its proof, which a follower can take from a gateway that it does not trust."""

from collections.abc import Mapping

import attrs

from qofab._base.ids import ids_of
from qofab._proofs.closing import walk
from qofab._proofs.header import next_digest
from qofab._proofs.layout import Reader, opening, parse, positioned, sized
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree
from qofab.cluster import Cluster
from qofab.errors import FormatError
from qofab.events import Block, Deliver
from qofab.sealing._envelope import committee_of, envelope_positions
from qofab.sealing._verdicts import block_of, positions_of, verdicts_from


@attrs.frozen(repr=False)
class ProvenBlock:
    signed: SignedHeader
    previous: bytes
    """The digest of the delivery before. With it, the header's digest proves `set_ends`."""
    set_ends: tuple[int, ...]
    delivered: tuple[bytes, ...]
    seeds: Mapping[int, bytes] = attrs.field(factory=dict, hash=False)
    """For each envelope that opened, by its position."""
    made_by: bytes = b""
    """The bytes of the block's cluster, if that is not the signers'."""

    @classmethod
    def of(cls, block: Block, signed: SignedHeader, previous: bytes) -> "ProvenBlock":
        seeds = {position: opened.seed for position, opened in block.verdicts.items() if opened}
        made_by = bytes(block.cluster) if signed.made_by else b""
        delivery = block.delivery
        return cls(signed, previous, delivery.set_ends, delivery.payloads, seeds, made_by)

    @property
    def height(self) -> int:
        return self.signed.header.height

    def verify(self, cluster: Cluster) -> Block | None:
        """The block, if all of it is proven to be this chain's.

        The header says which envelopes open, so none is sealed again.
        """
        header = self.signed.header
        if not self.signed.verify(cluster):
            return None
        ids = b"".join(ids_of(self.delivered))
        digest = next_digest(self.previous, header.height, ids, self.set_ends)
        if (digest, IdTree(ids).root) != (header.digest, header.root):
            return None
        if (made_by := self._cluster(cluster)) is None:
            return None
        envelopes = envelope_positions(self.delivered, header.version)
        if self.seeds.keys() != set(envelopes) - positions_of(header.void | header.unlabelled):
            return None
        delivery = Deliver(header.height, self.delivered, self.set_ends, digest)
        committee, seeds = (
            self.signed.committee(cluster),
            dict.fromkeys(envelopes) | dict(self.seeds),
        )
        if self.signed.made_by:
            committee = committee_of(made_by)
        if (verdicts := verdicts_from(committee, delivery, seeds)) is None:
            return None
        repeats, unlabelled = positions_of(header.repeat), positions_of(header.unlabelled)
        return block_of(made_by, delivery, verdicts, header.time_ms, repeats, unlabelled, committee)

    def _cluster(self, trusted: Cluster) -> Cluster | None:
        """The block's. No hash covers addresses, so the caller's own file goes first.

        A proof from qofab 0.1 does not name it, so that goes by the changes before the block.
        """
        signed = self.signed
        try:
            if signed.made_by is None:
                before = [each for each in signed.changes if each.header.height < self.height]
                found = walk(trusted, before)
            else:
                found = Cluster.from_bytes(self.made_by, identity=signed.made_by)
            found = trusted if found and found.identity == trusted.identity else found
        except FormatError:
            return None
        return found.in_epoch(signed.header.epoch) if found else None

    @classmethod
    def from_bytes(cls, data: bytes) -> "ProvenBlock":
        return parse("a block", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "ProvenBlock":
        reader.opening(b"B")
        signed, previous = SignedHeader.read(reader), reader.take(32)
        set_ends = tuple([reader.number(2) for _ in range(reader.number(2))])
        delivered = tuple([reader.sized(4) for _ in range(signed.header.count)])
        seeds = reader.positioned(signed.header.count, lambda reader: reader.take(32))
        made_by = reader.sized(4) if signed.made_by else b""
        return cls(signed, previous, set_ends, delivered, seeds, made_by)

    def __bytes__(self) -> bytes:
        ends = [number.to_bytes(2) for number in (len(self.set_ends), *self.set_ends)]
        payloads = [sized(payload, 4) for payload in self.delivered]
        proof = [opening(b"B"), bytes(self.signed), self.previous]
        made_by = sized(self.made_by, 4) if self.signed.made_by else b""
        return b"".join([*proof, *ends, *payloads, positioned(self.seeds), made_by])
