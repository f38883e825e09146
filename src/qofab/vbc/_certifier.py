"""Certificates for decisions that come without one.

A node that knows the decision signs it and tells everyone. One that hears the same from f + 1
nodes knows it too. A quorum of these signatures is the certificate.
"""

import attrs

from qofab._base.codec import Signature
from qofab._base.limits import value_limit
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import Statement
from qofab._kernel.tally import Tally
from qofab._kernel.wire import message
from qofab.events import FaultKind
from qofab.vbc._decision import Decision, commit_statement, value_digest


@message(19)
@attrs.frozen
class Attest:
    round: int
    value: bytes
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return commit_statement(self.round, 0, value_digest(0, self.value))


class Certifier:
    """The certificate of one round."""

    def __init__(self, epoch: Epoch, outbox: Outbox, round: int) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._round = round
        self._tally = Tally(epoch.cluster, outbox.report)
        self.own: Attest | None = None
        stored = outbox.journal.get(keys.ATTESTED, Attest)
        if stored and stored.round == round:
            self._count_own(stored)

    def attest(self, value: bytes) -> None:
        """This node knows that `value` is the decision."""
        if self.own is None:
            statement = commit_statement(self._round, 0, value_digest(0, value))
            self._count_own(Attest(self._round, value, self._outbox.sign(statement)))
            self._outbox.journal.put(keys.ATTESTED, self.own)
            self.resend()

    def receive(self, sender: int, attest: Attest) -> None:
        cluster, statement = self._epoch.cluster, attest.statement(sender)
        if len(attest.value) > value_limit(cluster.n):
            self._outbox.blame(sender, FaultKind.MALFORMED)
            return
        self._tally.add(sender, statement, attest.signature)
        if len(self._tally.voters(statement)) > cluster.f:
            self.attest(attest.value)

    def decision(self) -> Decision | None:
        if self.own and (certificate := self._tally.certificate(self._statement)):
            return Decision(self._round, 0, 0, self.own.value, certificate)
        return None

    def resend(self) -> None:
        if self.own:
            self._outbox.send(self._epoch.peers, self.own)

    def _count_own(self, own: Attest) -> None:
        self.own, self._statement = own, own.statement(self._epoch.me)
        self._tally.add(self._epoch.me, self._statement, own.signature, checked=True)
