"""How long to wait for a leader."""

import math

from qofab._kernel.epoch import Epoch
from qofab._kernel.timers import Timer, Timers
from qofab.vbc._pbft._slow_leaders import SlowLeaders

_MOST_DOUBLINGS = 20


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
