"""The part that starts rounds and proposes in them: the STATUS step of Algorithm 1.

A node starts a round only if it can deliver something, or joins one that f + 1 others started.
So an idle cluster runs no rounds, and faulty nodes cannot make it run empty ones for ever.
Only a quorum's mandate, or the end of the epoch, starts rounds whatever the lists hold.

Where rounds overlap, a node starts the next one as it commits, if n - f lists reach beyond the
cut that it commits to. It signs no status for the open round after that, and none is needed: a
quorum has prepared, so f + 1 correct nodes watch the leader, and this node can lead with its lock.
"""

from collections.abc import Iterator
from operator import sub

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.mandate import Mandate
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import (
    Agreed,
    Ending,
    Finished,
    Lists,
    Locked,
    Overlapping,
    ProbationEnded,
    Reached,
)
from qofab._kernel.shell import Part
from qofab._kernel.tally import Tally
from qofab.events import FaultKind, Propose
from qofab.ordering._cuts import (
    Row,
    Status,
    clock_width,
    next_cut,
    status_statement,
    write_value,
)
from qofab.ordering._pacing import RoundPacer


class RoundStarter(Part):
    """Owns the signed vector clocks: this node's, which is stored, and each peer's latest."""

    messages = (Status,)
    inputs = (Lists, Locked, Agreed, Finished, ProbationEnded, Mandate, Ending)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        zeros = (0,) * epoch.cluster.n
        self._lists = Lists(zeros, 0, 0, False, 0, ())
        self._finished = Finished(0, zeros, zeros)
        self._round = 1
        self._likely_cut: tuple[int, ...] | None = None
        """That of the value which this node has locked in the open round, if rounds overlap."""
        self._mandate: Mandate | None = None
        self._is_ending = False
        self._pacer = RoundPacer(epoch, outbox)
        self._statuses: dict[int, Status] = {}
        self._tally = Tally(epoch.cluster, outbox.report)
        # The last round that this node started, proposed in, and had started at a tick:
        self._started = self._proposed = self._ticked = 0

    def load(self) -> None:
        if status := self._outbox.journal.get(keys.STATUS, Status):
            self._count(self._epoch.me, status)
            self._started = self._ticked = status.round

    def take(self, input: object) -> None:
        if isinstance(input, Lists):
            self._lists = input
        elif isinstance(input, Finished):
            if input.round > self._finished.round:
                self._pacer.round_finished(futile=input.cut == self._finished.cut)
            self._finished = input
        elif isinstance(input, Locked):
            if self._pacer.overlap():
                self._likely_cut = next_cut(self._epoch.cluster, self._finished.cut, input.value)
        elif isinstance(input, Agreed):
            self._round, self._likely_cut = input.round + 1, None
            self._pacer.reset()
        elif isinstance(input, Mandate):
            self._mandate = input
        elif isinstance(input, Ending):
            self._is_ending = True

    def receive(self, sender: int, status: Status) -> Iterator[object]:
        if len(status.clock) != clock_width(self._epoch.cluster):
            self._outbox.blame(sender, FaultKind.MALFORMED)
        elif self._count(sender, status):
            yield Reached(sender, status.round)

    def advance(self) -> Iterator[object]:
        cluster, round = self._epoch.cluster, self._round
        if self._outbox.on_probation:
            return
        if self._started < round and (len(self._starters()) > cluster.f or self._should_start()):
            yield from self._start(round)
        if self._proposed < round == self._started:
            yield from self._propose()
            if self._is_under_way():
                self._outbox.timers.need_tick()
        if self._started == round and self._should_start_next():
            yield from self._start(round + 1)

    def resend(self) -> bool:
        if self._started != self._round or not self._is_under_way():
            return False
        if self._ticked == self._started:
            self._outbox.send(self._epoch.peers, self._statuses[self._epoch.me])
        self._ticked = self._started
        return True

    def _starters(self) -> list[int]:
        return self._tally.voters_in((self._round,))

    def _count(self, node: int, status: Status) -> bool:
        statement, is_own = status.statement(node), node == self._epoch.me
        if is_new := self._tally.add(node, statement, status.signature, checked=is_own):
            self._statuses[node] = status
        return is_new

    def _is_under_way(self) -> bool:
        """A round that this node started early may prove needless. It then waits in silence."""
        return len(self._starters()) > self._epoch.cluster.f or self._is_needed()

    def _is_forced(self) -> bool:
        # A node that lags can fill its list with entries that others have already delivered.
        # One round makes room for it; after that its entries are fresh, or it is faulty.
        cut, productive_cut = self._finished.cut, self._finished.productive_cut
        makes_room = any(cut[node] == productive_cut[node] for node in self._lists.full)
        return bool(self._mandate) or self._is_ending or makes_room

    def _is_needed(self) -> bool:
        cluster, lists = self._epoch.cluster, self._lists
        return self._is_forced() or (lists.open >= cluster.n - cluster.f and lists.beyond_cut > 0)

    def _has_news(self) -> bool:
        last, clock = self._statuses.get(self._epoch.me), self._lists.clock
        return last is None or last.clock[: len(clock)] != clock

    def _should_start(self) -> bool:
        cluster, lists = self._epoch.cluster, self._lists
        if self._finished.round != self._round - 1 or not self._is_needed():
            return False
        if not self._is_ending and self._pacer.must_rest(has_news=self._has_news()):
            return False
        enough = lists.beyond_cut >= self._epoch.settings.round_threshold
        ready = enough and lists.ready >= cluster.n - cluster.f
        return self._is_forced() or self._pacer.may_start(ready=ready, growing=lists.growing)

    def _should_start_next(self) -> bool:
        """The open round cannot be the epoch's last if the one before has not begun its end."""
        cluster, lists = self._epoch.cluster, self._lists
        if not self._likely_cut or self._finished.round != self._round - 1 or self._is_ending:
            return False
        if self._likely_cut == self._finished.cut and not self._has_news():
            return False
        batches = [count for count in map(sub, lists.clock, self._likely_cut) if count > 0]
        return (
            min(len(batches), lists.open) >= cluster.n - cluster.f
            and sum(batches) >= self._epoch.settings.round_threshold
            and self._pacer.may_start(ready=True, growing=lists.growing)
        )

    def _start(self, round: int) -> list[Overlapping]:
        outbox, clock = self._outbox, self._lists.clock
        if self._epoch.cluster.timestamps:
            clock = (*clock, outbox.timers.unix_ms)
        status = Status(round, clock, outbox.sign(status_statement(round, clock)))
        self._count(self._epoch.me, status)
        self._started = round
        self._pacer.reset()
        outbox.journal.put(keys.STATUS, status)
        outbox.send(self._epoch.peers, status)
        return [Overlapping(trip)] if (trip := self._pacer.overlap()) else []

    def _propose(self) -> list[Propose]:
        cluster, started, rows = self._epoch.cluster, self._starters(), []
        if len(started) < cluster.n - cluster.f:
            return []
        for node in sorted(started, key=lambda node: (node - self._epoch.me) % cluster.n):
            if signature := self._tally.signature(node):
                rows.append(Row(node, self._statuses[node].clock, signature))
            if len(rows) == cluster.n - cluster.f:
                self._proposed = self._round
                return [Propose(self._round, write_value(rows, self._mandate))]
        return []
