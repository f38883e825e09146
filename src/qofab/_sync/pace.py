"""Whether a node below its peers' floor is served well enough to go on by blocks.

Only a peer that keeps everything can serve it, and that one may be faulty. So the blocks must come
at a least rate, and twice as fast as the chain grows. Then the node reaches the floor in a bounded
time, whoever serves it.
"""

from qofab._base.limits import KIB

_BYTES_A_SECOND = 64 * KIB
_BYTES_A_HEIGHT = 4 * KIB
_FIRST_TICKS = 40
_MOST_SAVED = 6
"""A burst buys at most so many times the first wait."""


class Pace:
    def __init__(self, tick: float) -> None:
        self._first_wait = _FIRST_TICKS * tick
        self.reset()

    def reset(self) -> None:
        self._seconds_left = self._first_wait
        self._age = 0.0
        self._tip: int | None = None
        """The chain's height at the end of the first wait, when the peers have been heard."""
        self._fetched = self._walked = 0

    @property
    def has_begun(self) -> bool:
        return bool(self._fetched or self._walked)

    def fetched(self, size: int, *, ends_epoch: bool) -> None:
        """The end of an epoch counts for a second, since the next one needs round trips."""
        self._fetched += 1
        self._earn(size + ends_epoch * _BYTES_A_SECOND)

    def walked(self, size: int) -> None:
        """The node has learnt a block's hashes. It does so at most twice for each block."""
        self._walked += 1
        self._earn(size)

    def wait(self, seconds: float, tip: int) -> None:
        """The debt is bounded, so that a peer that comes back and serves well soon clears it."""
        self._seconds_left = max(self._seconds_left - seconds, -self._first_wait)
        self._age += seconds
        if self._tip is None and self._age >= self._first_wait:
            self._tip = tip

    def is_enough(self, floor: int) -> bool:
        growth = 0 if self._tip is None else floor - 1 - self._tip
        return self._seconds_left > 0 and 2 * growth <= max(self._fetched, self._walked // 2)

    def _earn(self, size: int) -> None:
        earned = (size + _BYTES_A_HEIGHT) / _BYTES_A_SECOND
        self._seconds_left = min(self._seconds_left + earned, _MOST_SAVED * self._first_wait)
