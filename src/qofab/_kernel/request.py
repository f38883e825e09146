"""Whom to ask for something that this node lacks, so that no peer can stall it."""

from collections.abc import Sequence

from qofab._kernel.context import Context
from qofab.events import SetTimer

_PATIENCE_TICKS = 2


class Request:
    """One question at a time, and each goes to the next peer that may know the answer.

    While the answer is late, the question also goes to further peers, at growing intervals, until
    f + 1 have it. So a peer that answers slowly or not at all wastes little of its own turns.
    """

    def __init__(self, context: Context, timer: str) -> None:
        self._context = context
        self._timer = timer
        self._last = context.me
        self._asked: list[int] = []
        self._asked_at = 0
        self._late = False
        context.timers[timer] = self._on_timer

    @property
    def unanswered(self) -> bool:
        return bool(self._asked)

    def next_peer(self, candidates: Sequence[int]) -> int | None:
        """The peer that the caller must ask now, if any."""
        context = self._context
        context.wake()
        if not self._asked or context.ticks - self._asked_at >= _PATIENCE_TICKS:
            self._asked, self._asked_at = [], context.ticks
        elif not self._late:
            return None
        unasked = [peer for peer in candidates if peer not in self._asked]
        if not unasked:
            return None
        self._last = next((peer for peer in unasked if peer > self._last), unasked[0])
        self._late = False
        if len(self._asked) < context.cluster.f:
            delay = context.settings.body_wait * 2 ** len(self._asked)
            context.emit(SetTimer(self._timer, delay))
        self._asked.append(self._last)
        return self._last

    def answered(self, peer: int) -> None:
        """`peer` sent something that was lacking."""
        if peer in self._asked:
            self.withdraw()

    def withdraw(self) -> None:
        self._asked.clear()

    def _on_timer(self) -> None:
        self._late = len(self._asked) <= self._context.cluster.f
