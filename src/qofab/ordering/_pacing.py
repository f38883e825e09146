"""How long a round that could start waits for more entries. It affects speed, never safety."""

from enum import Enum, auto

from qofab._base.settings import Settings
from qofab._kernel.timers import Timer, Timers


class State(Enum):
    IDLE = auto()
    GATHERING = auto()
    """Waiting up to `round_delay` for the threshold, and for n - f lists that are ready."""
    LINGERING = auto()
    """Those are there, and more lists would deliver more. They may never come, so this is brief."""


class RoundPacer:
    def __init__(self, settings: Settings, timers: Timers) -> None:
        self._settings = settings
        self._timer = Timer(timers, "round")
        self._state = State.IDLE

    def may_start(self, *, ready: bool, growing: bool) -> bool:
        if self._timer.expired or (ready and not growing):
            return True
        if ready and self._state is not State.LINGERING:
            self._state = State.LINGERING
            self._timer.start(min(self._settings.linger, self._settings.round_delay))
        elif self._state is State.IDLE:
            self._state = State.GATHERING
            self._timer.start(self._settings.round_delay)
        return False

    def reset(self) -> None:
        self._state = State.IDLE
        self._timer.stop()
