"""Adversaries that misuse their turn to propose, or their votes under "async"."""

from functools import partial
from typing import Any

from qofab._base.codec import encode
from qofab._kernel.signing import Certificate, certificate_of
from qofab.ordering._cuts import Matrix, Row, Status, clock_width, read_value
from qofab.testing.adversaries._forger import Forger
from qofab.vbc._async._messages import (
    Confirm,
    Finish,
    Lock,
    No,
    PreVote,
    Ticket,
    ValueOffer,
    Yes,
    digest_of,
)
from qofab.vbc._decision import value_digest
from qofab.vbc._pbft._messages import Commit, Prepare, Proposal, ViewChange


class _Proposer(Forger):
    def _least(self, round: int, value: bytes) -> bytes:
        """A valid value like `value`, in which this node claims to hold nothing at all."""
        cluster = self._cluster
        nothing = self._signed(Status(round, (0,) * clock_width(cluster), b""))
        rows = [row for row in read_value(value).rows if row.signer != self._number]
        rows.sort(key=lambda row: sum(row.clock))
        own = Row(self._number, nothing.clock, nothing.signature)
        return encode(Matrix((own, *rows[: cluster.n - cluster.f - 1])))


class CensoringLeader(_Proposer):
    """Proposes the smallest cut that the validity predicate allows."""

    def start(self) -> None:
        log = self._parts.log
        propose = log.engine.propose
        log.engine.propose = lambda value: propose(self._least(log.round, value))  # type: ignore[method-assign]


class EquivocatingLeader(_Proposer):
    """Proposes another value to half of the nodes, commits to both, and hides its locks."""

    def start(self) -> None:
        self._side = self._sides()

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, ViewChange):
            content = self._signed(content, lock=None)
        elif self._side.get(to) and hasattr(content, "signature") and hasattr(content, "value"):
            content = self._signed(content, value=self._least(content.round, content.value))
        self._write(to, content)
        if isinstance(content, Proposal):
            digest = value_digest(content.proposer, content.value)
            self._write(to, self._signed(Commit(content.round, content.view, digest, b"")))
        elif isinstance(content, Prepare):
            self._write(to, self._signed(Commit(content.round, content.view, content.digest, b"")))


class SlowLeader(Forger):
    """Holds back every message that carries a value, by default until just before the timeout."""

    def __init__(self, delay: float = 0.9) -> None:
        self._delay = delay

    def send(self, to: int, frame: bytes) -> None:
        delay = self._delay if hasattr(self._read(frame), "value") else 0
        self.after(delay, partial(self.transmit, to, frame))


class FinishHider(Forger):
    """Shows each lock and finish to a few nodes only, and confirms a few nodes' locks only.

    So when the coin is known, some nodes decide, some vote Yes and some vote No.
    """

    def start(self) -> None:
        self._shown: dict[tuple[int, int, int, type], bool] = {}

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, Lock | Confirm | Finish | Yes):
            slot = content.round, content.view, to, type(content)
            if not self._shown.setdefault(slot, self.random.random() < 0.5):
                return
        self.transmit(to, frame)


class DoubleVoter(FinishHider):
    """Also pre-votes and votes No whatever it has confirmed, and races into the next view with
    every ticket that the signatures it has seen allow, and with some that they do not."""

    def start(self) -> None:
        super().start()
        self._side = self._sides()
        self._slot = 0, 0
        self._forget()

    def receive(self, sender: int, frame: bytes) -> None:
        super().receive(sender, frame)
        content = self._read(frame)
        if isinstance(content, ValueOffer | Lock | PreVote | Yes | No):
            if (content.round, content.view) > self._slot:
                self._slot = content.round, content.view
                self._forget()
            if (content.round, content.view) == self._slot:
                self._note(sender, content)

    def _forget(self) -> None:
        self._values: dict[bytes, bytes] = {}
        self._locks: dict[int, tuple[bytes, Certificate]] = {}
        self._signatures: dict[type, dict[int, bytes]] = {PreVote: {}, No: {}}

    def _note(self, sender: int, content: Any) -> None:
        if isinstance(content, ValueOffer):
            self._values[digest_of(content.value)] = content.value
        elif isinstance(content, Lock):
            if content.digest in self._values:
                self._locks[sender] = self._values[content.digest], content.certificate
        elif isinstance(content, Yes):
            self._locks[content.leader] = content.value, content.lock
            self._count(self.node, PreVote(*self._slot, content.leader, b""))
        else:
            self._count(self.node, PreVote(*self._slot, content.leader, b""))
            self._count(sender, content)

    def _count(self, voter: int, vote: PreVote | No) -> None:
        signatures = self._signatures[type(vote)]
        if voter in signatures:
            return
        if voter == self.node:
            vote = self._signed(vote)
            for to in filter(self._side.get, self._side):
                self._write(to, vote)
        signatures[voter] = vote.signature
        if len(signatures) == self.simulator.cluster.quorum:
            ending = certificate_of(signatures)
            self._race(isinstance(vote, PreVote), ending)
            if isinstance(vote, PreVote):
                self._count(self.node, No(*self._slot, vote.leader, ending, b""))

    def _race(self, led: bool, ending: Certificate) -> None:
        round, view = self._slot
        for to in self.simulator.correct if self._locks else ():
            proposer, (value, lock) = self.random.choice(list(self._locks.items()))
            offer = ValueOffer(round, view + 1, value, Ticket(proposer, lock, led, ending), b"")
            self._write(to, self._signed(offer))
