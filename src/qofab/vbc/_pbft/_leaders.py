"""Who leads each view, and how long a node waits for it.

The lead passes on with every round. A leader whose turn came before that of the decided value's
proposer has failed, and goes to the back for a number of rounds that grows with each failure in a
row. So a dead node costs a timeout rarely. This depends on decisions alone, so all nodes agree.

A leader that stays just inside the timeout never fails, yet sets the pace of the whole cluster. So
each node times every turn, and keeps an account of what each leader has taken beyond an allowance.
Quick turns pay that debt off, so a leader gains nothing by being slow only now and then.

    trusted ── its debt stands out ──► demoted ── quick turns repay it ──► trusted

A demoted leader gets a short timeout. If it misses that, the decision sends it to the back.
"""

import math
from collections import deque

import attrs

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.timers import Timer, Timers
from qofab.cluster import Cluster
from qofab.vbc._decision import Decision

_FIRST_REST = 256
_MOST_FAILURES = 5

_MOST_DOUBLINGS = 20
_ALLOWANCE = 2
"""A turn may take this many times the usual."""
_PATIENCE = 4
"""A demoted leader's timeout, in usual turns."""
_LEAST_USUAL = 1 / 256
"""In view timeouts. Shorter times say more about the host's scheduler than about a leader."""
_MOST_DEBT = 3
"""In view timeouts. With a limit, a slow leader cannot outrank a dead one for long."""
_STANDS_OUT = 2


@attrs.frozen
class _Standing:
    rests_until: tuple[int, ...]
    failures: tuple[int, ...]


class Leaders:
    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._f = cluster.f
        self._journal = journal
        self._standing = _Standing((0,) * cluster.n, (0,) * cluster.n)

    def load(self) -> None:
        self._standing = self._journal.get(keys.LEADERS, _Standing) or self._standing

    def order(self, round: int) -> list[int]:
        """The leaders of the round's views, which go through this list again and again."""
        until = self._standing.rests_until
        resting = [node for node in range(len(until)) if until[node] > round]
        resting = sorted(resting, key=lambda node: -until[node])[: self._f]
        active = [node for node in range(len(until)) if node not in resting]
        first = (round - 1) % len(active)
        return active[first:] + active[:first] + resting

    def one_failed_in(self, round: int) -> bool:
        """For the last decided round. An earlier rest can, rarely, make it true for another."""
        ends = {round + _FIRST_REST * 4**failures for failures in range(_MOST_FAILURES + 1)}
        return not ends.isdisjoint(self._standing.rests_until)

    def learn(self, decision: Decision) -> None:
        order = self.order(decision.round)
        until, failures = list(self._standing.rests_until), list(self._standing.failures)
        for node in order[: order.index(decision.proposer)]:
            until[node] = decision.round + _FIRST_REST * 4 ** failures[node]
            failures[node] = min(failures[node] + 1, _MOST_FAILURES)
        until[decision.proposer] = failures[decision.proposer] = 0
        standing = _Standing(tuple(until), tuple(failures))
        if standing != self._standing:
            self._standing = standing
            self._journal.put(keys.LEADERS, standing)


class SlowLeaders:
    def __init__(self, n: int, f: int, view_timeout: float) -> None:
        self._f = f
        self._view_timeout = view_timeout
        self._recent: deque[float] = deque(maxlen=max(2 * n, 15))
        self._usual = math.inf
        self._debts = [0.0] * n

    def note_turn(self, leader: int, seconds: float) -> None:
        """The usual turn is the median of all leaders' last ones, and most leaders are correct."""
        self._recent.append(seconds)
        median = sorted(self._recent)[(len(self._recent) - 1) // 2]
        self._usual = max(median, _LEAST_USUAL * self._view_timeout)
        debt = self._debts[leader] + seconds - _ALLOWANCE * self._usual
        self._debts[leader] = min(max(debt, 0), _MOST_DEBT * self._view_timeout)

    def patience(self, leader: int) -> float:
        """The longest wait for this leader: unlimited while it is trusted."""
        return _PATIENCE * self._usual if self._is_demoted(leader) else math.inf

    def _is_demoted(self, leader: int) -> bool:
        """At most f are, since only f can be sent to the back. Dead nodes count among them."""
        return self._debts[leader] > _STANDS_OUT * sorted(self._debts)[-self._f - 1]


class Timeout:
    """Doubles after every f + 1 views, since one of those had a correct leader.

    A round starts with the last one's timeout, halved if that round took under a quarter of it.
    A demoted leader gets less, but only in a round's first f + 1 views: so however wrong a
    node is about its leaders, the later views give each of them all the time that it needs.
    """

    def __init__(self, epoch: Epoch, timers: Timers) -> None:
        self._epoch = epoch
        self._timer = Timer(timers, "view")
        self._slow_from = math.inf
        """When the view has taken a quarter of its time."""
        self._carried = self._doublings = self._view = 0
        self._timers = timers
        self._slow_leaders = SlowLeaders(
            epoch.cluster.n, epoch.cluster.f, epoch.settings.view_timeout
        )
        self._turn: tuple[int, float, float] | None = None
        """The leader whose turn is being timed, when that began, and how long it may take."""

    @property
    def expired(self) -> bool:
        return self._timer.expired

    def start(self, leader: int) -> None:
        """Run, unless it is running."""
        if not (self._timer.running or self.expired):
            delay = self._epoch.settings.view_timeout * 2**self._doublings
            self._slow_from = self._timers.now + delay / 4
            if self._view <= self._epoch.cluster.f:
                delay = min(delay, self._slow_leaders.patience(leader))
            self._turn = leader, self._timers.now, delay
            self._timer.start(delay)

    def next_view(self, view: int) -> None:
        if self._turn:
            leader, began, delay = self._turn
            self._slow_leaders.note_turn(leader, min(self._timers.now - began, delay))
        self._turn, self._view = None, view
        self._doublings = min(self._carried + view // (self._epoch.cluster.f + 1), _MOST_DOUBLINGS)
        self._timer.stop()
        self._slow_from = math.inf

    def next_round(self) -> None:
        self._carried = max(self._doublings - (self._timers.now < self._slow_from), 0)
        self.next_view(0)
