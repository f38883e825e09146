"""When a round that could start does so. It affects speed, never safety.

Nearby nodes are held back by their processors, so they start a round once the last has ended, and
let it wait for more entries. Distant nodes are held back by message delays, so their rounds
*overlap*: each starts when the node commits in the one before, which takes a round from four
delays to three. A batch takes three as well, so one that goes as a round starts is in the next.
"""

from enum import Enum, auto

from qofab._kernel.epoch import Epoch
from qofab._kernel.links import typical
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer

_ROUND_TRIP_A_MEMBER = 0.002
"""With fewer seconds than this for each member, a round's signatures cost more than its delays."""
_LINGER = 1 / 4
"""In round trips. A faulty node can cause this wait in each round."""
_FUTILE_TO_REST = 2
"""Early statuses that have grown stale can make one round futile, and the next should not wait."""
_REST_DOUBLINGS = 4


class State(Enum):
    IDLE = auto()
    GATHERING = auto()
    """Waiting up to `round_delay` for the threshold, and for n - f lists that are ready."""
    LINGERING = auto()
    """Rounds overlap, and a batch that is about to be certified would wait a whole round."""
    RESTING = auto()
    """The last rounds were *futile*, that is, left the cut where it was, and this node's clock is
    as it last signed it. Peers must first fetch its batches. The rest doubles, up to a tick.
    """


class RoundPacer:
    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._cluster, self._settings = epoch.cluster, epoch.settings
        self._links, self._timers = outbox.links.values(), outbox.timers
        self._timer = Timer(outbox.timers, "round")
        self._state = State.IDLE
        self._futile = 0

    def overlap(self) -> float:
        """The network's round trip if rounds should overlap, or else 0.

        Only "pbft" has a commit. And a round that starts early may prove needless and run only
        much later, so with timestamps it could give its blocks a stale time.
        """
        cluster = self._cluster
        if cluster.consensus != "pbft" or cluster.timestamps or not self._timers.exact:
            return 0
        trip = typical((link.distance for link in self._links), cluster.f)
        pays = trip >= _ROUND_TRIP_A_MEMBER * cluster.n and self._timers.is_distant(trip)
        return trip if pays else 0

    def round_finished(self, *, futile: bool) -> None:
        self._futile = self._futile + 1 if futile else 0

    def must_rest(self, *, has_news: bool) -> bool:
        if has_news or self._futile < _FUTILE_TO_REST:
            if self._state is State.RESTING:
                self.reset()
            return False
        if self._state is not State.RESTING:
            self._state = State.RESTING
            halvings = max(_FUTILE_TO_REST + _REST_DOUBLINGS - self._futile, 0)
            self._timer.start(self._settings.resend_interval / 2**halvings)
        return not self._timer.expired

    def may_start(self, *, ready: bool, growing: bool) -> bool:
        linger = _LINGER * self.overlap() if ready and growing else 0
        if self._timer.expired or (ready and not linger):
            return True
        if ready and self._state is not State.LINGERING:
            self._state = State.LINGERING
            self._timer.start(linger)
        elif self._state is State.IDLE:
            self._state = State.GATHERING
            self._timer.start(self._settings.round_delay)
        return False

    def reset(self) -> None:
        self._state = State.IDLE
        self._timer.stop()
