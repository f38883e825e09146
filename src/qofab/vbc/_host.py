"""The host's own consensus: it takes `Propose` and answers with `Decide`."""

from collections.abc import Callable
from typing import Protocol

from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab.events import Propose
from qofab.vbc._certifier import Attest, Certifier
from qofab.vbc._decision import Decision, Validity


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


class HostEngine:
    messages = (Attest,)
    view = 0
    leader = None

    def __init__(self, epoch: Epoch, outbox: Outbox, valid: Validity) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self.enter(0)

    @property
    def has_committed(self) -> bool:
        return self._certifier.own is not None

    def enter(self, round: int) -> None:
        self._round = round
        self._certifier = Certifier(self._epoch, self._outbox, round)

    def leave(self, decision: Decision) -> None:
        pass

    def propose(self, value: bytes) -> None:
        self._outbox.emit(Propose(self._round, value))

    def decide(self, value: bytes) -> None:
        self._certifier.attest(value)

    def receive(self, sender: int, message: Attest) -> None:
        self._certifier.receive(sender, message)

    def advance(self) -> Decision | None:
        return self._certifier.decision()

    def resend(self, overdue: bool) -> bool:
        if overdue:
            self._certifier.resend()
        return self.has_committed
