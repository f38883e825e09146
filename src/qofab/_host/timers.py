"""The replica's timers, on one task's deadline."""

import math
from collections.abc import Callable, Hashable

import trio

from qofab.events import SetTimer, TimerFired


class Timers:
    """A busy replica sets most timers again before they fire. That wakes no task."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._due: dict[Hashable, float] = {}
        self._sleep = trio.CancelScope()
        self.fired: dict[Hashable, TimerFired] = {}

    def set(self, effect: SetTimer) -> None:
        self.fired.pop(effect.timer, None)
        self._due[effect.timer] = trio.current_time() + effect.delay
        if (earliest := min(self._due.values())) != self._sleep.deadline:
            self._sleep.deadline = earliest

    async def run(self) -> None:
        while True:
            with self._sleep:
                await trio.sleep_forever()
            now = trio.current_time()
            for timer in [timer for timer, due in self._due.items() if due <= now]:
                del self._due[timer]
                self.fired[timer] = TimerFired(timer)
                self._wake()
            self._sleep = trio.CancelScope(deadline=min(self._due.values(), default=math.inf))
