"""When this node's next batch goes, and how large it is. This affects speed, never safety.

An idle node sends at once, and so does one with a large batch. A small batch waits for the last
one's certificate, and briefly for the next cut: on a fast network, more than one batch a round
would only use up processor time. On a distant network that wait would be long, so there a second
small batch may follow when the first is about half-way to its certificate.

On a busy node these waits stretch with its turns, or they would end before anything could come.
Where rounds overlap (see `ordering._pacing`), a small batch goes as each round starts instead.
"""

from enum import Enum, auto

from qofab._base.limits import BATCH_BYTES, KIB
from qofab._base.settings import Settings
from qofab._kernel.epoch import Epoch
from qofab._kernel.links import typical
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer, Timers
from qofab.bcch._lane import Lane

_BATCH_SECONDS = 0.1
_LEAST_BYTES = 16 * KIB
_TURNS_A_ROUND = 10
_LONGEST_WAIT = 10
"""In batch delays."""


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
    DUE = auto()
    """Rounds overlap, and one has just started. A batch that goes now is in time for the next."""
    AWAITING_ROUND = auto()
    """That batch has gone. The next waits for another round to start, or a cut that holds it."""


class BatchPacer:
    def __init__(self, settings: Settings, timers: Timers, has_rounds: bool) -> None:
        self._settings = settings
        self._timers = timers
        self._timer = Timer(timers, "batch")
        self._half_way = Timer(timers, "half-way")
        self._has_rounds = has_rounds
        self._state = State.FREE
        self._round_time = 0.0

    @property
    def lingering(self) -> bool:
        return self._state is State.LINGERING and self._timer.running

    def may_offer(self, large: bool, lane: Lane) -> bool:
        waits = self._state is State.AWAITING_CUT or (
            self._state is State.AWAITING_ROUND and lane.echoed > lane.cut
        )
        awaits_round = waits and self._timer.running and bool(lane.open)
        in_flight = lane.echoed - lane.length
        awaits_certificate = in_flight > (1 if self._half_way.expired else 0)
        return large or not (awaits_certificate or awaits_round or self.lingering)

    def offered(self, usual_time: float) -> None:
        """`usual_time` is how long the network alone takes to certify a batch."""
        delay = self._settings.batch_delay
        if self._state is State.DUE:
            self._enter(State.AWAITING_ROUND, max(delay, self._round_time))
        else:
            self._enter(State.AWAITING_CUT, max(delay, self._turns(_TURNS_A_ROUND)))
        if usual_time / 2 >= delay and self._timers.is_distant(usual_time / 2):
            self._half_way.start(usual_time / 2)
        else:
            self._half_way.stop()

    def round_started(self, round_trip: float) -> None:
        self._round_time = 2 * round_trip  # Three delays, and one to spare.
        self._enter(State.DUE)

    def cut_moved(self, *, waiting: bool) -> None:
        if self._state in (State.FREE, State.AWAITING_CUT):
            if waiting:
                self._enter(State.LINGERING, max(self._settings.linger, self._turns(2)))
            else:
                self._enter(State.FREE)

    def submitted(self) -> None:
        if self._state is State.LINGERING:
            self._enter(State.LINGERED)

    def emptied(self) -> None:
        """All that waited for the batch has been delivered through other lists."""
        if self._state in (State.LINGERING, State.LINGERED):
            self._enter(State.FREE)

    def _turns(self, count: int) -> float:
        return min(count * self._timers.lateness, _LONGEST_WAIT * self._settings.batch_delay)

    def _enter(self, state: State, wait: float | None = None) -> None:
        self._state = state
        if wait and self._has_rounds:
            self._timer.start(wait)
        else:
            self._timer.stop()


class BatchSizer:
    """Keeps a batch to the bodies that peers can fetch in a few round trips.

    Nothing in a batch is ordered until all its bodies have crossed, so on a narrow link large
    batches would make deliveries rare. Smaller ones would leave the link idle between them.
    """

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._cluster = epoch.cluster
        self._timers = outbox.timers
        self._links = outbox.links.values()
        self.most: float = BATCH_BYTES
        self.began = 0.0
        """When the oldest batch in flight became the oldest."""
        self.usual_time = 0.0
        """The round trips of the last batch: one, and another if its bodies had to be fetched."""
        self._sent_before = 0

    def begin(self) -> None:
        self.began, self._sent_before = self._timers.now, self._sent()

    def certified(self, size: int) -> None:
        trip = typical((link.least_round_trip for link in self._links), self._cluster.f)
        target, took = 4 * trip + _BATCH_SECONDS, self._timers.now - self.began - 2 * trip
        crossed = self._sent() - self._sent_before >= size * (self._cluster.quorum - 1) / 2
        self.usual_time = trip * (2 if crossed and size else 1)
        fitting = size * (min(target / max(took, 1e-4), 4) if crossed and self._timers.exact else 4)
        # A batch that was not full shows nothing about larger ones, unless it was slow already.
        slow = fitting < size and size >= _LEAST_BYTES / 2
        self.most = min(max(fitting, _LEAST_BYTES if slow else self.most), BATCH_BYTES)
        self.begin()

    def _sent(self) -> int:
        return sum([link.sent.size for link in self._links])
