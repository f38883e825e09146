"""The part that starts rounds and proposes in them: the STATUS step of Algorithm 1.

A node starts a round if it can deliver something, or joins one that f + 1 others started. Only a
quorum's mandate, or the end of the epoch, starts rounds whatever the lists hold.

Rounds overlap: a node starts the next one as it commits, if n - f lists reach beyond the cut that
it commits to. It signs no status for the open round after that, and none is needed: a quorum has
prepared, so f + 1 correct nodes watch the leader, and this node can lead with its lock.

A status carries its signer's time, so its round must follow soon, even if the open round turns out
to deliver everything. After a short wait, a node therefore also starts a round once f + 1 lists
reach beyond the cut, whatever they hold. One of those is a correct node's, so an idle cluster falls
silent, and faulty nodes cannot make it run empty rounds for ever. A new leader may decide a longer
cut than the one that a node committed to, so with timestamps a round follows that too.
"""

from collections.abc import Iterator
from operator import gt, sub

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
    ProbationEnded,
    Reached,
)
from qofab._kernel.router import Part
from qofab._kernel.tally import Tally
from qofab._kernel.timers import Timer
from qofab.events import FaultKind, Propose
from qofab.ordering._cuts import (
    Row,
    Status,
    clock_width,
    next_cut,
    status_statement,
    write_value,
)

_FUTILE_TO_REST = 2
"""Early statuses can make one round futile, and the next should not wait."""
_REST_DOUBLINGS = 4
_DELAYS_TO_RELAY = 4


class RoundStarter(Part):
    """Owns the signed vector clocks: this node's, which is stored, and each peer's latest."""

    messages = (Status,)
    inputs = (Lists, Locked, Agreed, Finished, ProbationEnded, Mandate, Ending)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        zeros = (0,) * epoch.cluster.n
        self._lists = Lists(zeros, 0, 0, 0, ())
        self._finished = Finished(0, zeros, zeros)
        self._round = 1
        self._likely_cut: tuple[int, ...] | None = None
        """That of the value which this node has locked in the open round."""
        self._mandate: Mandate | None = None
        self._is_ending = self._leader_replaced = False
        self._gathering = Timer(outbox.timers, "round")
        self._lull = Timer(outbox.timers, "lull")
        self._rest = Timer(outbox.timers, "rest")
        self._futile = 0
        """The rounds in a row that have left the cut where it was."""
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
                self._futile = self._futile + 1 if input.cut == self._finished.cut else 0
            self._finished = input
        elif isinstance(input, Locked):
            self._likely_cut = next_cut(self._epoch.cluster, self._finished.cut, input.value)
        elif isinstance(input, Agreed):
            self._round, self._likely_cut = input.round + 1, None
            self._leader_replaced = input.leader_replaced and self._epoch.cluster.timestamps
            self._stop_waiting()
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
            self._start(round)
        if self._proposed < round == self._started:
            yield from self._propose()
            if self._is_under_way():
                self._outbox.timers.need_tick()
        if self._started == round and self._should_start_next():
            self._start(round + 1)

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
        f = self._epoch.cluster.f
        return len(self._starters()) > f or self._is_needed() or self._may_have_begun()

    def _is_forced(self) -> bool:
        # A node that lags can fill its list with entries that others have already delivered.
        # One round makes room for it; after that its entries are fresh, or it is faulty.
        cut, productive_cut = self._finished.cut, self._finished.productive_cut
        makes_room = any(cut[node] == productive_cut[node] for node in self._lists.full)
        return bool(self._mandate) or self._is_ending or makes_room

    def _is_needed(self) -> bool:
        cluster, lists = self._epoch.cluster, self._lists
        return self._is_forced() or (lists.open >= cluster.n - cluster.f and lists.beyond_cut > 0)

    def _may_have_begun(self) -> bool:
        """Whether some node may have started this round early, though it is not needed."""
        beyond_cut = sum(map(gt, self._lists.clock, self._finished.cut))
        return beyond_cut > self._epoch.cluster.f or self._leader_replaced

    def _has_news(self) -> bool:
        last, clock = self._statuses.get(self._epoch.me), self._lists.clock
        return last is None or last.clock[: len(clock)] != clock

    def _should_start(self) -> bool:
        cluster, settings, lists = self._epoch.cluster, self._epoch.settings, self._lists
        is_needed = self._is_needed()
        if self._finished.round != self._round - 1 or not (is_needed or self._may_have_begun()):
            return False
        if self._futile >= _FUTILE_TO_REST and not (self._is_ending or self._has_news()):
            # Peers must first fetch this node's batches. The rest doubles, up to a tick.
            halvings = max(_FUTILE_TO_REST + _REST_DOUBLINGS - self._futile, 0)
            if not _has_waited(self._rest, settings.resend_interval / 2**halvings):
                return False
        if not is_needed:  # Relays that are under way would make this round worth more.
            return _has_waited(self._lull, settings.round_delay + _DELAYS_TO_RELAY * lists.delay)
        ready = (
            lists.beyond_cut >= settings.round_threshold and lists.ready >= cluster.n - cluster.f
        )
        return ready or self._is_forced() or _has_waited(self._gathering, settings.round_delay)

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
        )

    def _start(self, round: int) -> None:
        outbox, clock = self._outbox, self._lists.clock
        if self._epoch.cluster.timestamps:
            clock = (*clock, outbox.timers.unix_ms)
        status = Status(round, clock, outbox.sign(status_statement(round, clock)))
        self._count(self._epoch.me, status)
        self._started = round
        self._stop_waiting()
        outbox.journal.put(keys.STATUS, status)
        outbox.send(self._epoch.peers, status)

    def _stop_waiting(self) -> None:
        for timer in (self._gathering, self._lull, self._rest):
            timer.stop()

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


def _has_waited(timer: Timer, seconds: float) -> bool:
    """The wait begins with the first call."""
    if not (timer.running or timer.expired):
        timer.start(seconds)
    return timer.expired
