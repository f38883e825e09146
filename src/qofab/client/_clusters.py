"""What a client has verified of its chain's changes."""

from collections.abc import Callable

import attrs

from qofab._base.limits import MIB, Limits, frame_limit
from qofab._base.stream import ProtocolError
from qofab._proofs.closing import Closing, walk
from qofab._proofs.signed import SignedHeader
from qofab.cluster import Cluster

_WIDEST = Limits(max_payload=256 * MIB, pending_bytes=256 * MIB)


class Clusters:
    def __init__(self, given: Cluster) -> None:
        self.given = given
        """Every proof is verified from this one, so that it holds for whoever has that file."""
        self.newest = given
        self.largest_proof = given.max_frame + MIB
        self.on_change: Callable[[], None] = lambda: None
        self._closings: dict[int, Closing] = {}
        """For each generation that has ended, the certificate that ended it."""

    @property
    def largest_payload(self) -> int:
        """Nothing larger is sent, since a gateway would close the stream.

        After a change, what is over the limit may have been delivered. Only the nodes can tell.
        """
        limit = self.newest.limits.max_payload
        return max(limit, MIB) if self.newest.generation else limit

    @property
    def to_seal_for(self) -> Cluster:
        """`newest`, with no limit of its own after a change, for the same reason."""
        return attrs.evolve(self.newest, limits=_WIDEST) if self.newest.generation else self.newest

    def allow_larger_proofs(self) -> None:
        """A cluster before `given` may have had a larger limit, and its blocks are still served."""
        if self.given.generation and self.largest_proof < frame_limit(self.newest.n, _WIDEST) + MIB:
            self.largest_proof *= 2

    def learn(self, closing: Closing) -> None:
        """A gateway sends only the changes since `given`, and the chain has one of each."""
        if known := self._closings.get(closing.generation - 1):
            if known.statement != closing.statement:
                raise ProtocolError("it sent a change of the cluster that contradicts another")
            return
        newest = walk(self.newest, [closing])
        if newest is None or newest is self.newest:
            raise ProtocolError("it sent a change of the cluster that does not verify")
        self._closings[self.newest.generation] = closing
        self.newest = newest
        self.largest_proof = max(self.largest_proof, newest.max_frame + MIB) + len(bytes(closing))
        self.on_change()

    def in_epoch(self, epoch: int) -> Cluster:
        """The cluster of that epoch, as far as the changes since `given` tell."""
        before = [closing for closing in self._closings.values() if closing.epoch < epoch]
        return ((before[-1].successor if before else None) or self.given).in_epoch(epoch)

    def vet(self, signed: SignedHeader) -> None:
        """Learn from a proof, and refuse one whose signers are known to have retired by then."""
        generation = self.given.generation
        for closing in signed.changes:
            generation += 1
            if closing.generation != generation:
                raise ProtocolError("it sent the changes of the cluster out of order")
            self.learn(closing)
        ended = self._closings.get(generation)
        if ended and signed.header.height > ended.header.height:
            raise ProtocolError("it sent a proof from a cluster that had ended before that block")
