"""Time in a core that reads no clock: named timers, and the tick on which parts resend."""

import math

from qofab.events import CancelTimer, SetTimer

TICK = "resend"
_TICKS_TO_STALL = 4
_TICKS_A_DOUBLING = 8
_MOST_DOUBLINGS = 4
_TURNS_A_ROUND_TRIP = 4
_LONGEST_PAUSE = 16


class Timers:
    """Owns the time and the state of every timer."""

    def __init__(self, tick: float) -> None:
        self.tick = tick
        self.now = 0.0
        self.unix_ms = 0
        """The host's wall clock in this call, if the cluster has timestamps."""
        self.lateness = 0.0
        """By how much timers have lately fired late. On a busy node that is about one turn."""
        self.ticks = 0
        self.running: dict[str, float] = {}
        self.expired: set[str] = set()
        self._changes: dict[str, SetTimer | CancelTimer] = {}
        self.lasting = {TICK}
        """The names of the timers that outlive an epoch."""
        self._tick_delay: float | None = None
        self._idle_ticks = 0

    def start(self, name: str, delay: float) -> None:
        self.expired.discard(name)
        self.running[name] = self.now + delay
        self._changes[name] = SetTimer(name, delay)

    def stop(self, name: str) -> None:
        self.expired.discard(name)
        if self.running.pop(name, None) is not None:
            self._changes[name] = CancelTimer(name)

    def fire(self, name: str) -> None:
        if name in self.running:
            due = self.running.pop(name)
            self.expired.add(name)
            self.lateness += (max(self.now - due, 0) - self.lateness) / 4

    def end_epoch(self) -> None:
        for name in [*self.running, *self.expired]:
            if name not in self.lasting:
                self.stop(name)

    def effects(self) -> list[SetTimer | CancelTimer]:
        if not self._changes:
            return []
        effects, self._changes = list(self._changes.values()), {}
        return effects

    def is_distant(self, round_trip: float) -> bool:
        """Whether so long a round trip is the network's doing, and not that of busy processors."""
        return round_trip >= _TURNS_A_ROUND_TRIP * self.lateness

    @property
    def stalled(self) -> bool:
        """Whether several ticks have passed with nothing stored."""
        return self._idle_ticks >= _TICKS_TO_STALL

    def note_progress(self) -> None:
        """Something is moving, so tick at the full rate."""
        self._idle_ticks = 0
        if self._tick_delay != self.tick:
            self._set_tick(self.tick)

    def need_tick(self) -> None:
        if self._tick_delay is None:
            self.note_progress()

    def begin_tick(self) -> None:
        self.ticks += 1
        self._idle_ticks += 1
        self._tick_delay = None

    def tick_again(self) -> None:
        """While nothing is stored the ticks slow down."""
        doublings = min(self._idle_ticks // _TICKS_A_DOUBLING, _MOST_DOUBLINGS)
        self._set_tick(self.tick * 2**doublings)

    def _set_tick(self, delay: float) -> None:
        self._tick_delay = delay
        self.start(TICK, delay)


class Timer:
    """Stopped, running or expired. Nothing is called when it expires: its owner looks."""

    def __init__(self, timers: Timers, name: str) -> None:
        self._timers = timers
        self._name = name

    @property
    def running(self) -> bool:
        return self._name in self._timers.running

    @property
    def expired(self) -> bool:
        return self._name in self._timers.expired

    def start(self, delay: float) -> None:
        self._timers.start(self._name, delay)

    def start_at(self, time: float) -> None:
        """Infinity stops it."""
        timers = self._timers
        if time == math.inf:
            self.stop()
        elif timers.running.get(self._name) != time:
            timers.start(self._name, max(time - timers.now, 0))
            timers.running[self._name] = time

    def stop(self) -> None:
        self._timers.stop(self._name)


class Backoff:
    """A pause that doubles with each failure in a row, from `first` seconds to `longest` ticks."""

    def __init__(self, timers: Timers, first: float = 0, longest: float = _LONGEST_PAUSE) -> None:
        self._timers = timers
        self._first, self._longest = first or timers.tick, longest * timers.tick
        self.pause = 0.0
        self.until = -math.inf

    @property
    def over(self) -> bool:
        return self._timers.now >= self.until

    def fail(self) -> None:
        """Failures during one pause count as one."""
        if self.over:
            self.pause = min(max(2 * self.pause, self._first), self._longest)
            self.until = self._timers.now + self.pause

    def reset(self) -> None:
        self.pause, self.until = 0.0, -math.inf
