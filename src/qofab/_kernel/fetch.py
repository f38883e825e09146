"""Whom to ask for something that this node lacks, so that no peer can stall it."""

from collections.abc import Sequence

from qofab._kernel.epoch import Epoch
from qofab._kernel.timers import Timer, Timers

_PATIENCE_TICKS = 2


class Request:
    """One question at a time, and each goes to the next peer that may know the answer.

    While the answer is late, the question also goes to further peers, at growing intervals, until
    f + 1 have it. So a peer that answers slowly or not at all wastes little of its own turns.
    """

    def __init__(self, epoch: Epoch, timers: Timers, name: str) -> None:
        self._epoch = epoch
        self._timers = timers
        self._late = Timer(timers, name)
        self._last = epoch.me
        self._asked: list[int] = []
        self._asked_at = 0

    @property
    def unanswered(self) -> bool:
        return bool(self._asked)

    def next_peer(self, candidates: Sequence[int]) -> int | None:
        """The peer that the caller must ask now, if any."""
        timers = self._timers
        timers.need_tick()
        if not self._asked or timers.ticks - self._asked_at >= _PATIENCE_TICKS:
            self._asked, self._asked_at = [], timers.ticks
        elif not self._late.expired:
            return None
        unasked = [peer for peer in candidates if peer not in self._asked]
        if not unasked:
            return None
        self._last = next((peer for peer in unasked if peer > self._last), unasked[0])
        self._late.stop()
        if len(self._asked) < self._epoch.cluster.f:
            self._late.start(self._epoch.settings.body_wait * 2 ** len(self._asked))
        self._asked.append(self._last)
        return self._last

    def answered(self, peer: int) -> None:
        """`peer` sent something that was lacking."""
        if peer in self._asked:
            self.withdraw()

    def withdraw(self) -> None:
        if self._asked:
            self._asked.clear()
            self._late.stop()
