"""Which leaders have been slow, and how long to wait for those.

A leader that stays just inside the timeout never fails, yet sets the pace of the whole cluster. So
each node times every turn, and keeps an account of what each leader has taken beyond an allowance.
Quick turns pay that debt off, so a leader gains nothing by being slow only now and then.

    trusted ── its debt stands out ──► demoted ── quick turns repay it ──► trusted

A demoted leader gets a short timeout. If it misses that, the decision sends it to the back.
"""

import math
from collections import deque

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
