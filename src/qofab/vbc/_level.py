"""Finds out when a node is level with its peers."""

from qofab._kernel.epoch import Epoch
from qofab._kernel.gossip import Announcement
from qofab._kernel.outbox import Outbox
from qofab.events import Level


class LevelCheck:
    """Waits for n - f - 1 peers, since f may be silent or claim rounds that do not exist.

    Only answers count. A peer's own questions may have been queued while this node was down.
    """

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._finished = 0
        self._answers: dict[int, int] = {}
        self.under_way = False

    def begin(self) -> None:
        self.under_way, self._answers = True, {}
        self._outbox.timers.need_tick()
        self._check()

    def unanswered(self) -> list[int]:
        return [peer for peer in self._epoch.peers if self.under_way and peer not in self._answers]

    def receive(self, peer: int, height: Announcement) -> None:
        if self.under_way and not height.answer_wanted and len(height.counters) == 1:
            self._answers.setdefault(peer, height.counters[0])
            self._check()

    def finished(self, round: int) -> None:
        self._finished = round
        if self.under_way:
            self._check()

    def _check(self) -> None:
        reached = sum(round <= self._finished for round in self._answers.values())
        if reached >= self._epoch.cluster.n - self._epoch.cluster.f - 1:
            self.under_way = False
            self._outbox.emit(Level())
