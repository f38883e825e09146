"""The part that starts rounds and proposes in them: the STATUS step of Algorithm 1.

A node starts a round only if it can deliver something, or joins one that f + 1 others started.
So an idle cluster runs no rounds, and faulty nodes cannot make it run empty ones for ever.
Only a quorum's mandate, or the end of the epoch, starts rounds whatever the lists hold.
"""

from collections.abc import Iterator

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Agreed, Ending, Finished, Lists, ProbationEnded, Reached
from qofab._kernel.shell import Outputs, Part
from qofab._kernel.signing import equivocation
from qofab.events import FaultKind, Propose
from qofab.ordering._cuts import Mandate, Row, Status, clock_width, status_statement, write_value
from qofab.ordering._pacing import RoundPacer


class RoundStarter(Part):
    """Owns the signed vector clocks: this node's, which is stored, and each peer's latest."""

    messages = (Status,)
    inputs = (Lists, Agreed, Finished, ProbationEnded, Mandate, Ending)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        zeros = (0,) * epoch.cluster.n
        self._lists = Lists(zeros, 0, 0, False, 0, ())
        self._finished = Finished(0, zeros, zeros)
        self._round = 1
        self._mandate: Mandate | None = None
        self._is_ending = False
        self._pacer = RoundPacer(epoch.settings, outbox.timers)
        self._statuses: dict[int, Status] = {}
        """Their signatures are checked only when they are about to count."""
        # The last round that this node started, proposed in, and had started at a tick:
        self._started = self._proposed = self._ticked = 0

    def load(self) -> None:
        if status := self._outbox.journal.get(keys.STATUS, Status):
            self._statuses[self._epoch.me] = status
            self._started = self._ticked = status.round

    def take(self, input: object) -> None:
        if isinstance(input, Lists):
            self._lists = input
        elif isinstance(input, Finished):
            self._finished = input
        elif isinstance(input, Agreed):
            self._round = input.round + 1
            self._pacer.reset()
        elif isinstance(input, Mandate):
            self._mandate = input
        elif isinstance(input, Ending):
            self._is_ending = True

    def receive(self, sender: int, status: Status) -> Iterator[object]:
        outbox, old = self._outbox, self._statuses.get(sender)
        if len(status.clock) != clock_width(self._epoch.cluster):
            outbox.blame(sender, FaultKind.MALFORMED)
        elif old is None or old.round < status.round:
            self._statuses[sender] = status
            yield Reached(sender, status.round)
        elif old.round == status.round and old.clock != status.clock:
            signed = [(each.statement(sender), each.signature) for each in (old, status)]
            if all(outbox.authentic(sender, *each) for each in signed):
                outbox.report(equivocation(sender, *signed))

    def advance(self) -> Outputs:
        cluster, round = self._epoch.cluster, self._round
        if self._proposed == round or self._outbox.on_probation:
            return None
        started = [node for node, status in self._statuses.items() if status.round == round]
        if self._started != round:
            if len(started) <= cluster.f and not self._should_start():
                return None
            self._start()
            started.append(self._epoch.me)
        return self._propose(started) if len(started) >= cluster.n - cluster.f else None

    def resend(self) -> bool:
        if self._started != self._round:
            return False
        if self._ticked == self._started:
            self._outbox.send(self._epoch.peers, self._statuses[self._epoch.me])
        self._ticked = self._started
        return True

    def _should_start(self) -> bool:
        cluster, lists, finished = self._epoch.cluster, self._lists, self._finished
        if finished.round != self._round - 1:
            return False
        if self._mandate or self._is_ending:
            return True
        # A node that lags can fill its list with entries that others have already delivered.
        # One round makes room for it; after that its entries are fresh, or it is faulty.
        if any(finished.cut[node] == finished.productive_cut[node] for node in lists.full):
            return True
        needed, threshold = cluster.n - cluster.f, self._epoch.settings.round_threshold
        if lists.open < needed or not lists.beyond_cut:
            return False
        ready = lists.beyond_cut >= threshold and lists.ready >= needed
        return self._pacer.may_start(ready=ready, growing=lists.growing)

    def _start(self) -> None:
        outbox, round, clock = self._outbox, self._round, self._lists.clock
        if self._epoch.cluster.timestamps:
            clock = (*clock, outbox.timers.unix_ms)
        status = Status(round, clock, outbox.sign(status_statement(round, clock)))
        self._statuses[self._epoch.me], self._started = status, round
        self._pacer.reset()
        outbox.journal.put(keys.STATUS, status)
        outbox.send(self._epoch.peers, status)

    def _propose(self, started: list[int]) -> Outputs:
        cluster, rows = self._epoch.cluster, []
        for node in sorted(started, key=lambda node: (node - self._epoch.me) % cluster.n):
            status = self._statuses[node]
            if self._outbox.authentic(node, status.statement(node), status.signature):
                rows.append(Row(node, status.clock, status.signature))
            else:
                del self._statuses[node]
            if len(rows) == cluster.n - cluster.f:
                self._proposed = self._round
                return [Propose(self._round, write_value(rows, self._mandate))]
        return None
