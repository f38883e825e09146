"""How long to wait for a leader, and for one that has been slow.

A leader that stays just inside the timeout never fails, yet sets the pace of the whole cluster. So
each node times every turn, and keeps an account of what each leader has taken beyond an allowance.
Quick turns pay that debt off, so a leader gains nothing by being slow only now and then.

    trusted ── its debt stands out ──► demoted ── quick turns repay it ──► trusted

A demoted leader gets a short timeout. If it misses that, the decision sends it to the back.
"""

import math
from collections import deque

from qofab._kernel.epoch import Epoch
from qofab._kernel.timers import Timer, Timers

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
        self._whole = Timer(timers, "view")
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
        return self._whole.expired

    def start(self, leader: int) -> None:
        """Run, unless it is running."""
        if not (self._whole.running or self.expired):
            delay = self._epoch.settings.view_timeout * 2**self._doublings
            self._slow_from = self._timers.now + delay / 4
            if self._view <= self._epoch.cluster.f:
                delay = min(delay, self._slow_leaders.patience(leader))
            self._turn = leader, self._timers.now, delay
            self._whole.start(delay)

    def next_view(self, view: int) -> None:
        if self._turn:
            leader, began, delay = self._turn
            self._slow_leaders.note_turn(leader, min(self._timers.now - began, delay))
        self._turn, self._view = None, view
        self._doublings = min(self._carried + view // (self._epoch.cluster.f + 1), _MOST_DOUBLINGS)
        self._whole.stop()
        self._slow_from = math.inf

    def next_round(self) -> None:
        self._carried = max(self._doublings - (self._timers.now < self._slow_from), 0)
        self.next_view(0)
