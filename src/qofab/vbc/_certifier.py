"""Certificates for decisions that come without one: those of "async" and of the host's consensus.

A node that knows the decision signs it and tells everyone. One that hears the same from f + 1
nodes knows it too. A quorum of these signatures is the certificate.
"""

from collections.abc import Callable
from typing import Protocol

import attrs

from qofab._base.codec import Signature
from qofab._base.limits import value_limit
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import Statement
from qofab._kernel.tally import Tally
from qofab._kernel.wire import message
from qofab.events import FaultKind, Propose
from qofab.vbc._decision import Decision, Validity, commit_statement, value_digest


@message(19)
@attrs.frozen
class Attest:
    round: int
    value: bytes
    signature: Signature

    def statement(self, sender: int) -> Statement:
        return commit_statement(self.round, 0, value_digest(0, self.value))


class Certifier:
    """Makes the certificate of the open round. Its methods mean what those of an `Engine` do."""

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self.enter(0)

    @property
    def has_committed(self) -> bool:
        return self.own is not None

    def enter(self, round: int) -> None:
        self._round = round
        self._tally = Tally(self._epoch.cluster, self._outbox.report)
        self.own: Attest | None = None
        stored = self._outbox.journal.get(keys.ATTESTED, Attest)
        if stored and stored.round == round:
            self._count_own(stored)

    def attest(self, value: bytes) -> None:
        """This node knows that `value` is the decision."""
        if self.own is None:
            statement = commit_statement(self._round, 0, value_digest(0, value))
            self._count_own(Attest(self._round, value, self._outbox.sign(statement)))
            self._outbox.journal.put(keys.ATTESTED, self.own)
            self.resend(overdue=True)

    def receive(self, sender: int, attest: Attest) -> None:
        cluster, statement = self._epoch.cluster, attest.statement(sender)
        if len(attest.value) > value_limit(cluster.n):
            self._outbox.blame(sender, FaultKind.MALFORMED)
            return
        self._tally.add(sender, statement, attest.signature)
        if len(self._tally.voters(statement)) > cluster.f:
            self.attest(attest.value)

    def advance(self) -> Decision | None:
        if self.own and (certificate := self._tally.certificate(self._statement)):
            return Decision(self._round, 0, 0, self.own.value, certificate)
        return None

    def resend(self, overdue: bool) -> bool:
        if overdue and self.own:
            self._outbox.send(self._epoch.peers, self.own)
        return self.has_committed

    def _count_own(self, own: Attest) -> None:
        self.own, self._statement = own, own.statement(self._epoch.me)
        self._tally.add(self._epoch.me, self._statement, own.signature, checked=True)


class HostConsensus(Protocol):
    """One node's access to a consensus that the host already has."""

    def propose(
        self,
        round: int,
        value: bytes,
        valid: Callable[[bytes], bool],
        decide: Callable[[bytes], None],
    ) -> None:
        """Offer `value` for `round` and return at once. Call `decide`, now or later.

        Every correct node must get the same value for a round, and one that passes `valid`.
        A node may propose for a round that was decided long ago, or, after a restart, propose
        again with another value: `decide` must then get that round's one decision.
        """


class HostEngine(Certifier):
    """The host's consensus takes `Propose`, and its `Decide` goes to `attest`."""

    messages = (Attest,)
    view = 0
    leader = None

    def __init__(self, epoch: Epoch, outbox: Outbox, valid: Validity) -> None:
        super().__init__(epoch, outbox)

    def leave(self, decision: Decision) -> None:
        pass

    def propose(self, value: bytes) -> None:
        self._outbox.emit(Propose(self._round, value))
