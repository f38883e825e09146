"""Adversaries that misuse their turn to propose."""

from functools import partial

from qofab._base.codec import encode
from qofab.ordering._cuts import Matrix, Row, Status, clock_width, read_value
from qofab.testing.adversaries._forger import Forger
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
        log = self._host.replica._machines.log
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
