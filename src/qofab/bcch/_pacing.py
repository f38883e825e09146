"""When this node's batches and echoes go, and how large a batch is. It affects speed, never safety.

An idle node offers a batch at once, and so does one with a large batch. Otherwise the next goes
after one *beat*, the delay from this node to a quorum, or after the next cut if that comes first.
A set of echoes goes when n - f lists have news, or after a quarter of a beat.

Where the processors need longer for a batch of each list than the network does, there is no beat:
more than one batch a round would only use up their time. The waits then stretch with a node's
turns, or on a busy node they would end before anything could come.
"""

from collections.abc import Collection, Sequence

from qofab._base.limits import BATCH_BYTES, KIB
from qofab._kernel.epoch import Epoch
from qofab._kernel.links import typical
from qofab._kernel.outbox import Outbox
from qofab._kernel.timers import Timer
from qofab.bcch._lane import Lane

_SECONDS_A_LIST = 0.001
"""The shortest beat, for each member. A node spends about a third of that on a batch's frames."""
_SMALL_BATCHES_IN_FLIGHT = 3
_TURNS_A_ROUND = 10
_LONGEST_WAIT = 10
"""In batch delays."""
_BATCH_SECONDS = 0.1
_LEAST_BYTES = 16 * KIB


class Rhythm:
    def __init__(
        self, epoch: Epoch, outbox: Outbox, lanes: Sequence[Lane], has_rounds: bool
    ) -> None:
        self._cluster, self._settings = epoch.cluster, epoch.settings
        self._outbox, self._timers = outbox, outbox.timers
        self._lanes, self._own = lanes, lanes[epoch.me]
        self._has_rounds = has_rounds
        self._batch_timer = Timer(outbox.timers, "batch")
        self._echo_timer = Timer(outbox.timers, "echoes")
        self.delay = 0.0
        """From this node to a quorum, or 0 if it is unknown."""
        self._beat = 0.0
        self._after_cut = False
        """Whether a cut has come while the next batch waited."""
        self._gathering = False
        """Whether the echoes that are ready have begun their wait for more."""
        self._milestone = 0
        """The lists with news since the last cut, when the last set went: 0, n - f or n."""

    # Batches.

    @property
    def lingering(self) -> bool:
        """Whether the batch waits, after a cut, for the host's next submission.

        The host cannot submit during the long call that orders and delivers a cut. What it got
        meanwhile would just miss this batch, and wait a whole round for the next.
        """
        return self._after_cut and self._batch_timer.running

    def may_offer(self, *, large: bool) -> bool:
        own = self._own
        if own.echoed - own.length >= (_SMALL_BATCHES_IN_FLIGHT if self._beat else 1):
            return large
        is_idle = not (own.open or own.candidates or self._after_cut)
        return large or is_idle or not self._batch_timer.running

    def offered(self) -> None:
        self._measure()
        self._after_cut = False
        self._batch_timer.start(
            self._beat or max(self._settings.batch_delay, self._turns(_TURNS_A_ROUND))
        )

    def cut_moved(self, *, waiting: bool) -> None:
        """A batch lingers only once, or a node with a cut in every call would never send it."""
        self._milestone = 0
        if self._after_cut or self._beat:
            return
        if waiting and self._has_rounds:
            self._after_cut = True
            self._batch_timer.start(max(self._settings.linger, self._turns(2)))
        else:
            self._batch_timer.stop()

    def submitted(self) -> None:
        if self._after_cut:
            self._batch_timer.stop()

    def emptied(self) -> None:
        """All that waited for the batch has been delivered through other lists."""
        self.submitted()
        self._after_cut = False

    # Echoes.

    def may_echo(self, senders: Collection[int], *, has_queue: bool) -> bool:
        """Whether to sign the echoes that are ready, which are for the batches of `senders`.

        A node that has no batch of its own to send has no reason to expect the others'. It signs at
        once, and only its next set waits.
        """
        n, f, timer = self._cluster.n, self._cluster.f, self._echo_timer
        news = sum([lane.echoed > lane.length_at_cut for lane in self._lanes])
        milestone = n if news == n else n - f if news >= n - f else 0
        expects_more = has_queue or bool(self._own.candidates)
        if milestone <= self._milestone and len(senders) + 1 < n - f:
            if expects_more and not (self._gathering or timer.running):
                self._gathering = True
                self._start_echo_wait()
            if timer.running:
                return False
        self._milestone, self._gathering = milestone, False
        timer.stop()
        if not expects_more:
            self._start_echo_wait()
        return True

    def _start_echo_wait(self) -> None:
        """Where no time passes, as between machines that a test joins by hand, nothing waits."""
        self._measure()
        near = _SECONDS_A_LIST * self._cluster.n / 4 + self._turns(2)
        if self.delay:
            self._echo_timer.start(self._beat / 4 or min(near, self._settings.round_delay))

    def _measure(self) -> None:
        trip = typical((link.distance for link in self._outbox.links.values()), self._cluster.f)
        self.delay = trip / 2
        pays = self.delay >= _SECONDS_A_LIST * self._cluster.n and self._timers.is_distant(trip)
        self._beat = self.delay if pays else 0

    def _turns(self, count: int) -> float:
        return min(count * self._timers.lateness, _LONGEST_WAIT * self._settings.batch_delay)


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
        self._sent_before = 0

    def begin(self) -> None:
        self.began, self._sent_before = self._timers.now, self._sent()

    def certified(self, size: int) -> None:
        trip = typical((link.least_round_trip for link in self._links), self._cluster.f)
        target, took = 4 * trip + _BATCH_SECONDS, self._timers.now - self.began - 2 * trip
        crossed = self._sent() - self._sent_before >= size * (self._cluster.quorum - 1) / 2
        fitting = size * (min(target / max(took, 1e-4), 4) if crossed else 4)
        # A batch that was not full shows nothing about larger ones, unless it was slow already.
        slow = fitting < size and size >= _LEAST_BYTES / 2
        self.most = min(max(fitting, _LEAST_BYTES if slow else self.most), BATCH_BYTES)
        self.begin()

    def _sent(self) -> int:
        return sum([link.sent.size for link in self._links])
