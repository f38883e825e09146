"""A whole block with its proof, which a follower can take from a gateway that it does not trust."""

from collections.abc import Mapping

import attrs

from qofab._base.ids import ids_of
from qofab._proofs.header import next_digest
from qofab._proofs.layout import Reader, opening, parse, positioned, sized
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree
from qofab.cluster import Cluster
from qofab.events import Block, Deliver, Opened
from qofab.sealing._envelope import is_envelope, open_envelope


@attrs.frozen(repr=False)
class ProvenBlock:
    signed: SignedHeader
    previous: bytes
    """The digest of the delivery before. With it, the header's digest proves `set_ends`."""
    set_ends: tuple[int, ...]
    delivered: tuple[bytes, ...]
    seeds: Mapping[int, bytes] = attrs.field(factory=dict, hash=False)
    """For each envelope that opened, by its position."""

    @classmethod
    def of(cls, block: Block, signed: SignedHeader, previous: bytes) -> "ProvenBlock":
        seeds = {position: opened.seed for position, opened in block.verdicts.items() if opened}
        return cls(signed, previous, block.delivery.set_ends, block.delivery.payloads, seeds)

    @property
    def height(self) -> int:
        return self.signed.header.height

    def verify(self, cluster: Cluster) -> Block | None:
        """The block, if all of it is proven to be this chain's."""
        header = self.signed.header
        if not self.signed.verify(cluster):
            return None
        ids = b"".join(ids_of(self.delivered))
        digest = next_digest(self.previous, header.height, ids, self.set_ends)
        if (digest, IdTree(ids).root) != (header.digest, header.root):
            return None
        if (verdicts := self._verdicts(cluster)) is None:
            return None
        delivery = Deliver(header.height, self.delivered, self.set_ends, digest)
        return Block(delivery, verdicts, header.time_ms, header.epoch, header.ends_epoch)

    def _verdicts(self, cluster: Cluster) -> dict[int, Opened | None] | None:
        """None unless there is a good seed for exactly the envelopes that are not void."""
        envelopes = [at for at, payload in enumerate(self.delivered) if is_envelope(payload)]
        if self.seeds.keys() != {at for at in envelopes if not self.signed.header.is_void(at)}:
            return None
        committee = self.signed.committee(cluster)
        verdicts: dict[int, Opened | None] = dict.fromkeys(envelopes)
        for position, seed in self.seeds.items():
            verdicts[position] = open_envelope(committee, self.delivered[position], seed)
            if verdicts[position] is None:
                return None
        return verdicts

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
        return cls(signed, previous, set_ends, delivered, seeds)

    def __bytes__(self) -> bytes:
        ends = [number.to_bytes(2) for number in (len(self.set_ends), *self.set_ends)]
        payloads = [sized(payload, 4) for payload in self.delivered]
        proof = [opening(b"B"), bytes(self.signed), self.previous]
        return b"".join([*proof, *ends, *payloads, positioned(self.seeds)])
