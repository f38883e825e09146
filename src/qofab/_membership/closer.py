"""The part that gathers the closing certificate, once this node has stored the last block.

Votes are not stored. What they sign follows from the store, so a node can never sign two.
"""

import attrs

from qofab._base.codec import Digest, Signature
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Ending, ProbationEnded
from qofab._kernel.shell import Part
from qofab._kernel.signing import Statement, certificate_of
from qofab._kernel.wire import message
from qofab._ledger.chain import Built, block_height, read_block, trail_after
from qofab._proofs.closing import Closing, closing_statement
from qofab._proofs.header import Header
from qofab._proofs.tree import IdTree
from qofab.cluster import Cluster


@message(55)
@attrs.frozen
class ClosingVote:
    digest: Digest
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return closing_statement(self.digest)


class Closer(Part):
    messages = (ClosingVote,)
    inputs = (Ending, Built, ProbationEnded)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self.ending: Ending | None = None
        self.closing: Closing | None = None
        """The certificate, once a quorum has voted."""
        self._unsigned: Closing | None = None
        self._unchecked: dict[int, bytes] = {}
        self._signatures: dict[int, bytes] = {}

    def take(self, input: object) -> None:
        if isinstance(input, Ending):
            self.ending = input

    def receive(self, sender: int, vote: ClosingVote) -> None:
        if sender not in self._signatures:
            self._unchecked[sender] = vote.signature

    def advance(self) -> None:
        if self.ending is None or not (unsigned := self._unsigned or self._vote(self.ending)):
            return
        signatures, quorum = self._signatures, self._epoch.cluster.quorum
        while self._unchecked and len(signatures) < quorum:
            signer, signature = self._unchecked.popitem()
            if self._outbox.authentic(signer, unsigned.statement, signature):
                signatures[signer] = signature
        if len(signatures) >= quorum:
            self.closing = attrs.evolve(unsigned, votes=certificate_of(signatures))

    def resend(self) -> bool:
        if self._unsigned:
            vote = ClosingVote(self._unsigned.statement.digest, self._signatures[self._epoch.me])
            self._outbox.send(self._epoch.peers, vote)
        return self.ending is not None

    def _vote(self, ending: Ending) -> Closing | None:
        journal, cluster = self._outbox.journal, self._epoch.cluster
        if not 0 < ending.height <= block_height(journal) or self._outbox.on_probation:
            return None
        block = read_block(journal, cluster, ending.height)
        header = Header.of(block, IdTree(b"").root, trail_after(journal, cluster, block.height - 1))
        successor = Cluster.from_bytes(ending.successor) if ending.successor else None
        self._unsigned = Closing(header, ending.round, successor)
        self._signatures[self._epoch.me] = self._outbox.sign(self._unsigned.statement)
        self._outbox.timers.need_tick()
        self.resend()
        return self._unsigned
