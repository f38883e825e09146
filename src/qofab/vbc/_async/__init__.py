"""Consensus with no timing assumption: sMVBA, from Guo, Lu, Lu, Tang, Xu and Zhang's
"Speeding Dumbo" (NDSS 2022), one round at a time.

In each view every node broadcasts a value, in two steps. A quorum of echoes is a *lock*, and no
other value of that node can get one. A quorum of nodes that hold the lock is a *finish*. Only
after n - f broadcasts have finished does a coin name the leader, whose finished value is the
decision. Nodes that lack it vote: Yes with the leader's lock, or No once a quorum has pre-voted
that it has none. A quorum of Yes is a finish too; other outcomes give a *ticket* to the next view.

Safety. No node both confirms the leader's lock and votes No. So once the leader has a finish,
there is no quorum of No, and every ticket to the next view is for the leader's value. Each later
ticket holds a lock from the view before it, so it is for that value too.

Liveness. With probability at least (n - f) / n, the leader had finished before anyone could know
the coin. Then no quorum pre-votes, no ticket exists, and every correct node votes Yes.

Whose value wins. After a quorum of No, any value locked in that view has a ticket, so a node keeps
its own if that is locked. It needs no trust in the peer that shows it the quorum: the ticket is the
one that it would have made from the votes themselves.

docs/protocol.md lists the departures from the paper, with the reason for each.
"""

from collections.abc import Iterable
from typing import get_args

from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab.events import FaultKind
from qofab.vbc._async._coin import secret_of
from qofab.vbc._async._messages import Message, Ticket, ValueOffer
from qofab.vbc._async._view import View
from qofab.vbc._certifier import Attest, Certifier
from qofab.vbc._decision import Decision, Validity


class Smvba:
    """The views of one round, and the messages that wait for their turn."""

    messages = (*get_args(Message), Attest)

    def __init__(self, epoch: Epoch, outbox: Outbox, valid: Validity) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._valid = valid
        self._secret = secret_of(epoch.cluster, epoch.key)
        self._round = 0
        self._view = View(epoch, outbox, self._secret, self._post, 0, 0)
        self._certifier = Certifier(epoch, outbox)
        self._inbox: dict[tuple[int, type], Message] = {}
        """Each node's latest message of each kind, so that no node can make it grow."""
        self._has_news = False

    @property
    def view(self) -> int:
        return self._view.number

    @property
    def leader(self) -> int | None:
        return self._view.leader

    @property
    def has_committed(self) -> bool:
        return self._certifier.has_committed

    def enter(self, round: int) -> None:
        self._round = round
        self._inbox = {}
        self._certifier.enter(round)
        self._view = View.stored(self._epoch, self._outbox, self._secret, self._post, round)
        self.resend(overdue=True)

    def leave(self, decision: Decision) -> None:
        self._view.erase()

    def propose(self, value: bytes) -> None:
        """It counts in the first view only: a node enters each later one with an offer."""
        self._view.offer(value, None)

    def receive(self, sender: int, message: Message | Attest) -> None:
        if isinstance(message, Attest):
            self._certifier.receive(sender, message)
            return
        old = self._inbox.get((sender, type(message)))
        if old is None or old.view <= message.view:
            self._inbox[sender, type(message)] = message
            self._has_news = True

    def advance(self) -> Decision | None:
        while not (decision := self._certifier.advance()) and self._has_news:
            self._has_news = False
            if self._read_inbox():
                self._has_news = True
                continue
            self._view.vote()
            if (value := self._view.decision()) is not None:
                self._certifier.attest(value)
            elif way_on := self._view.way_on():
                self._begin(self.view + 1, *way_on)
        return decision

    def resend(self, overdue: bool) -> bool:
        if overdue:
            self._certifier.resend(overdue)
            for to, message in self._view.own_messages():
                self._post(to, message)
        return self._view.has_part or self.has_committed

    def _read_inbox(self) -> bool:
        """Whether any message was taken. That may have made another one ready."""
        taken = False
        for key in list(self._inbox):
            message = self._inbox.pop(key)
            if self._take(key[0], message):
                taken = True
            else:
                self._inbox[key] = message
        return taken

    def _take(self, sender: int, message: Message) -> bool:
        if message.view < self.view:
            return True
        if isinstance(message, ValueOffer):
            if not self._admits(sender, message):
                return True
            if message.view > self.view:
                self._begin(message.view, *self._view.way_to(message))
        return message.view == self.view and self._view.take(sender, message)

    def _admits(self, sender: int, offer: ValueOffer) -> bool:
        if not offer.is_justified(self._epoch.cluster):
            self._outbox.blame(sender, FaultKind.UNJUSTIFIED_PROPOSAL)
        elif (valid := self._valid(self._round, offer.value)) is False:
            self._outbox.blame(sender, FaultKind.INVALID_VALUE)
        elif valid:
            return self._outbox.authentic(sender, offer.statement(sender), offer.signature)
        return False

    def _begin(self, view: int, value: bytes, ticket: Ticket | None) -> None:
        self._view.erase()
        self._view = View(self._epoch, self._outbox, self._secret, self._post, self._round, view)
        self._view.offer(value, ticket)

    def _post(self, to: Iterable[int], message: Message) -> None:
        me, to = self._epoch.me, tuple(to)
        self._outbox.send((node for node in to if node != me), message)
        if me in to:
            self.receive(me, message)
