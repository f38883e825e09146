"""When this node's next batch goes. Without this a node would be slower, but as safe.

An idle node sends at once, and so does one with a large batch. A small batch waits for the last
one's certificate, and briefly for the next cut: on a fast network, more than one batch a round
would only use up processor time.
"""

from enum import Enum, auto

from qofab._base.limits import BATCH_BYTES, BATCH_ENTRIES
from qofab._base.settings import Settings
from qofab._kernel.timers import Timer, Timers
from qofab.bcch._lane import Lane


class State(Enum):
    FREE = auto()
    AWAITING_CUT = auto()
    """A batch has just gone. The next waits for a cut, for up to `batch_delay`."""
    LINGERING = auto()
    """The cut has come, and the batch waits up to `linger` for the host's next submission.

    The host cannot submit during the long call that orders and delivers a cut. What it got
    meanwhile would just miss this batch, and wait a whole round for the next.
    """
    LINGERED = auto()
    """A batch lingers only once, or a node that takes a cut in every call would never offer it."""


class BatchPacer:
    def __init__(self, settings: Settings, timers: Timers, has_rounds: bool) -> None:
        self._settings = settings
        self._timer = Timer(timers, "batch")
        self._has_rounds = has_rounds
        self._state = State.FREE

    @property
    def lingering(self) -> bool:
        return self._state is State.LINGERING and self._timer.running

    def may_offer(self, entries: int, size: int, lane: Lane) -> bool:
        awaits_cut = self._state is State.AWAITING_CUT and self._timer.running and bool(lane.open)
        large = entries >= BATCH_ENTRIES // 2 or size >= BATCH_BYTES // 2
        return large or not (lane.echoed > lane.length or awaits_cut or self.lingering)

    def offered(self) -> None:
        self._enter(State.AWAITING_CUT, self._settings.batch_delay)

    def cut_moved(self, *, waiting: bool) -> None:
        if self._state in (State.FREE, State.AWAITING_CUT):
            if waiting:
                self._enter(State.LINGERING, self._settings.linger)
            else:
                self._enter(State.FREE)

    def submitted(self) -> None:
        if self._state is State.LINGERING:
            self._enter(State.LINGERED)

    def emptied(self) -> None:
        """All that waited for the batch has been delivered through other lists."""
        if self._state in (State.LINGERING, State.LINGERED):
            self._enter(State.FREE)

    def _enter(self, state: State, wait: float | None = None) -> None:
        self._state = state
        if wait and self._has_rounds:
            self._timer.start(wait)
        else:
            self._timer.stop()
