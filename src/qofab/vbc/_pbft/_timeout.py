"""How long to wait for a leader."""

from qofab._kernel.epoch import Epoch
from qofab._kernel.timers import Timer, Timers

_MOST_DOUBLINGS = 20


class Timeout:
    """Doubles after every f + 1 views, since one of those had a correct leader.

    A round starts with the last one's timeout, halved if that round took under a quarter of it.
    """

    def __init__(self, epoch: Epoch, timers: Timers) -> None:
        self._epoch = epoch
        self._whole, self._quarter = Timer(timers, "view"), Timer(timers, "quick view")
        self._carried = self._doublings = 0

    @property
    def expired(self) -> bool:
        return self._whole.expired

    def start(self) -> None:
        """Run, unless it is running."""
        if not (self._whole.running or self.expired):
            delay = self._epoch.settings.view_timeout * 2**self._doublings
            self._whole.start(delay)
            self._quarter.start(delay / 4)

    def next_view(self, view: int) -> None:
        self._doublings = min(self._carried + view // (self._epoch.cluster.f + 1), _MOST_DOUBLINGS)
        self._whole.stop()
        self._quarter.stop()

    def next_round(self) -> None:
        self._carried = max(self._doublings - (not self._quarter.expired), 0)
        self.next_view(0)
