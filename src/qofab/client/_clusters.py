"""What a client has verified of its chain's changes."""

from qofab._base.limits import MIB
from qofab._chain.closing import Closing, walk
from qofab._chain.signed import SignedHeader
from qofab.client._wire import ProtocolError
from qofab.cluster import Cluster


class Clusters:
    def __init__(self, given: Cluster) -> None:
        self.given = given
        """Every proof is verified from this one, so that it holds for whoever has that file."""
        self.newest = given
        self.largest_proof = given.max_frame + MIB
        self._last_heights: dict[int, int] = {}
        """For each generation that has ended, the height of its last block."""

    def learn(self, closing: Closing) -> None:
        if (newest := walk(self.newest, [closing])) is None:
            raise ProtocolError("it sent a change of the cluster that does not verify")
        if newest is not self.newest:
            self._last_heights[self.newest.generation] = closing.header.height
            self.newest = newest
            self.largest_proof = max(self.largest_proof, newest.max_frame + MIB) + len(
                bytes(closing)
            )

    def vet(self, signed: SignedHeader) -> None:
        """Learn from a proof, and refuse one whose signers are known to have retired by then."""
        signers = self.given
        for closing in signed.changes:
            self.learn(closing)
            signers = closing.successor or signers
        height = signed.header.height
        if height > self._last_heights.get(signers.generation, height):
            raise ProtocolError("it sent a proof from a cluster that had ended before that block")
