"""The part that gathers the closing certificate, once this node has stored the last block.

Votes are not stored. What they sign follows from the store, so a node can never sign two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs

from qofab._base.codec import Digest, Signature
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Ending, ProbationEnded
from qofab._kernel.router import Part
from qofab._kernel.signing import Statement
from qofab._kernel.tally import Tally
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


class Closed(NamedTuple):
    closing: Closing


class Closer(Part):
    messages = (ClosingVote,)
    inputs = (Ending, Built, ProbationEnded)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self.ending: Ending | None = None
        self._unsigned: Closing | None = None
        self._vote: ClosingVote | None = None
        self._tally = Tally(epoch.cluster, outbox.report)

    def take(self, input: object) -> None:
        if isinstance(input, Ending):
            self.ending = input

    def receive(self, sender: int, vote: ClosingVote) -> None:
        self._tally.add(sender, vote.statement(sender), vote.signature)

    def advance(self) -> Iterator[Closed]:
        unsigned = self._unsigned or (self.ending and self._sign(self.ending))
        if unsigned and (votes := self._tally.certificate(unsigned.statement)):
            yield Closed(attrs.evolve(unsigned, votes=votes))

    def resend(self) -> bool:
        if self._vote:
            self._outbox.send(self._epoch.peers, self._vote)
        return self.ending is not None

    def _sign(self, ending: Ending) -> Closing | None:
        journal, cluster = self._outbox.journal, self._epoch.cluster
        if not 0 < ending.height <= block_height(journal) or self._outbox.on_probation:
            return None
        block = read_block(journal, cluster, ending.height)
        header = Header.of(block, IdTree(b"").root, trail_after(journal, cluster, block.height - 1))
        successor = Cluster.from_bytes(ending.successor) if ending.successor else None
        self._unsigned = Closing(header, ending.round, successor)
        statement = self._unsigned.statement
        self._vote = ClosingVote(statement.digest, self._outbox.sign(statement))
        self._tally.add(self._epoch.me, statement, self._vote.signature, checked=True)
        self._outbox.timers.need_tick()
        self.resend()
        return self._unsigned
