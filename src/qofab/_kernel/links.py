"""What a node knows of its link with one peer: what is under way on it, and how long that takes.

A probe names the number of bytes sent so far, and the peer sends that number back. Links are
mostly first in, first out, so the answer shows that all before the probe has arrived or is lost,
and that the peer has answered what it could. A transport that reorders only causes extra copies.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import attrs

from qofab._base.limits import KIB, QUEUED_BYTES, SERVED_BYTES, WINDOW_BYTES
from qofab._kernel.timers import Backoff, Timers
from qofab._kernel.wire import message, one_piece
from qofab.cluster import Cluster

T = TypeVar("T")

LEAST_WINDOW = 32 * KIB
_FIRST_WINDOW = 128 * KIB
_GROWTH = 4
_MEASURABLE = 8 * KIB
"""The time that fewer bytes take says nothing about a link's rate."""
LARGE_FRAME = 2 * KIB
_RECORD_COST = 4 * KIB
"""Finding and decoding one record takes about as long as sending this many bytes."""
_ITEM_COST = 64
_IDLE_BYTES = 8 * KIB
_PROBE_BYTES = LEAST_WINDOW // 2
_QUEUE_SECONDS = 0.1
_BUSY_SECONDS = 2.0
_SLOWEST_RATE = 64 * KIB
"""A link that is not at least this fast, in bytes a second, is taken to be down."""
_LONGEST_TICK = 16
_REMEMBERED = 1024


@message(0)
@attrs.frozen
class Probe:
    position: int
    is_answer: bool


@attrs.define
class TrafficCount:
    frames: int = 0
    size: int = 0
    last: int = 0
    """The size of the latest frame."""

    def count(self, size: int) -> None:
        self.frames += 1
        self.size += size
        self.last = size


class _SentProbe(NamedTuple):
    position: int
    sent_at: float
    outgoing: int
    expected: int
    received: int


class Window:
    """How many bytes may be under way in one direction of a link.

    It aims at a queue of one round trip and a little more. That keeps the link busy, and it bounds
    how long a vote waits behind bulk. It affects speed, never safety.
    """

    def __init__(self) -> None:
        self.size: float = _FIRST_WINDOW
        self.rate = 0.0
        """Bytes a second at the last measurement, or 0."""

    def measure(self, flight: float, queued: float, target: float) -> None:
        """`flight` bytes were under way, and delayed a probe by `queued` seconds."""
        if flight < _MEASURABLE:
            return
        self.rate = flight / max(queued, 1e-4)
        fitting = min(self.rate * target, _GROWTH * flight, WINDOW_BYTES)
        self.size = max(fitting, self.size / 2 if queued > target else self.size, LEAST_WINDOW)


def typical(times: Iterable[float | None], f: int) -> float:
    """Of the peers' measured times, the longest that no f faulty peers can have raised."""
    known = sorted(time for time in times if time is not None and time < math.inf)
    return known[-1 - f] if len(known) > f else 0


class Link:
    def __init__(self, number: int, key: bytes, cluster: Cluster, timers: Timers) -> None:
        self.number, self.key, self.cluster = number, key, cluster
        self._timers = timers
        self.measured = False
        """If not, the peer is down, and only timers pace the link."""
        self.is_out_of_step = False
        """Whether the peer has lately sent a frame of an epoch that does not run here."""
        self.sent, self.received = TrafficCount(), TrafficCount()
        self.resent_bytes = self.faults = 0
        self.outward, self.inward = Window(), Window()
        self.round_trip: float | None = None
        self.least_round_trip = math.inf
        self.distance = math.inf
        """The least round trip ever, which a peer's being busy does not raise."""
        self.acknowledged = 0
        """The bytes sent that have arrived or are lost."""
        self.expected: list[int] = []
        """The sizes of the answers that this node waits for, as far as it can tell."""
        self.probe_wanted = True
        self._probes: deque[_SentProbe] = deque()
        """The oldest unanswered ones."""
        self._probed = self._heard = self._last_content = 0
        self._silent_for = self._ticked_at = self._idle_at = 0.0
        self._copies: dict[int, int] = {}
        """For the hash of each message under way, the position of its end."""
        self._resends = Backoff(timers)
        self._resend_room = 0.0
        self._resend_tried = False
        self._served = self._credit = 0
        self._congested_until = -math.inf

    @property
    def in_flight(self) -> int:
        return self.sent.size - self.acknowledged if self.measured else 0

    @property
    def congested(self) -> bool:
        """Whether a full window has met a queue, so lately that the next sign may not be back."""
        return self._timers.now < self._congested_until

    # Sending.

    def note_sent(self, size: int, copy: int | None) -> None:
        """`copy` is the hash of a message that a tick may send again."""
        self.sent.count(size)
        end = self._last_content = self.sent.size
        if not self.measured:
            return
        if end - self._probed >= _PROBE_BYTES:
            self.probe_wanted = True
        if copy is not None:
            copies = self._copies
            copies.pop(copy, None)
            copies[copy] = end
            if len(copies) > _REMEMBERED:
                del copies[next(iter(copies))]

    def may_resend(self, size: int, copy: int | None) -> bool:
        """Not while a copy is under way. A large frame also needs an idle link, and backs off."""
        if copy in self._copies:
            return False
        if size > LARGE_FRAME:
            self._resend_tried = True
            if self._resend_room <= 0:
                return False
            self._resend_room -= size
            self._resends.fail()
        self.resent_bytes += size
        return True

    def tick(self) -> None:
        tick, now = self._timers.tick, self._timers.now
        self._silent_for += min(now - self._ticked_at, _LONGEST_TICK * tick) if self._probes else 0
        self._ticked_at, self._served = now, 0
        if self.measured and self._silent_for > self._patience():
            self.measured, self._copies = False, {}
        if not self._resend_tried:
            self._resends.reset()
        idle = self.in_flight < _IDLE_BYTES and self._resends.over
        self._resend_room, self._resend_tried = self.outward.size if idle else 0, False
        if self.measured:
            self.probe_wanted |= self._last_content > self.acknowledged
        else:
            self.probe_wanted |= self.received.frames > self._heard

    def _patience(self) -> float:
        """How long the oldest probe can take on a link that works.

        What was sent after it does not count, or a steady load would put the end off for ever.
        Any answer may be as large as a frame.
        """
        ahead = self._probes[0].position - self.acknowledged if self._probes else 0
        answers = sum(self.expected) + self.cluster.max_frame * bool(self.expected)
        return 2 + 4 * (self.round_trip or 0) + (ahead + answers) / _SLOWEST_RATE

    # Probes.

    @property
    def idle(self) -> bool:
        return not self.expected and self.in_flight < _IDLE_BYTES

    @property
    def needs_idle_probe(self) -> bool:
        """Whether the link has long been busy. A queue and a longer route then look the same."""
        busy_for = self._timers.now - self._idle_at
        return self.measured and busy_for > max(_BUSY_SECONDS, 20 * (self.round_trip or 0))

    def probe(self, *, drained: bool) -> int:
        """The position for a probe that goes now. If `drained`, requests have paused for it."""
        position, self._heard = self.sent.size, self.received.frames
        if len(self._probes) < _REMEMBERED:
            facts = self._timers.now, self.in_flight, sum(self.expected), self.received.size
            self._probes.append(_SentProbe(position, *facts))
        self._probed, self.probe_wanted = position, False
        if drained or self.idle:
            self._idle_at = self._timers.now
        return position

    def on_probe(self) -> None:
        if not self.measured:
            self.measured, self._silent_for, self.probe_wanted = True, 0, True

    def on_answer(self, position: int) -> None:
        if not self.acknowledged <= position <= self._probed:
            return
        self.measured, self._silent_for, self.acknowledged = True, 0, position
        self._copies = {frame: end for frame, end in self._copies.items() if end > position}
        while self._probes and self._probes[0].position <= position:
            if (probe := self._probes.popleft()).position == position:
                self._measure(probe)

    def _measure(self, probe: _SentProbe) -> None:
        took, before = self._timers.now - probe.sent_at, self.round_trip
        self.round_trip = took if before is None else min(took, before + (took - before) / 4)
        incoming = max(probe.expected, self.received.size - probe.received)
        flights = (self.outward, probe.outgoing), (self.inward, incoming)
        idle = not probe.expected and probe.outgoing < _IDLE_BYTES
        least = self.least_round_trip = took if idle else min(self.least_round_trip, took)
        self.distance = min(self.distance, took)
        target = least + _QUEUE_SECONDS
        for window, flight in flights:
            if flight >= window.size / 2 and took - least >= target / 2:
                self._congested_until = self._timers.now + 1 + 2 * took
            window.measure(flight, took - least, target)

    # Serving the peer's requests.

    def serve(
        self, items: Iterable[T], size: Callable[[T], int], work: Callable[[T], int] | None = None
    ) -> tuple[T, ...]:
        """The first `items`, as many as one answer may hold and the peer's allowance pays for.

        Give them lazily, so that nothing is read for a peer that has no allowance left. An item
        costs its `size`, or its `work` in bytes if reading it takes longer than sending it.
        """
        answer = []
        for item in one_piece(items, size) if self.may_serve() else ():
            answer.append(item)
            self.charge((work or size)(item) + _ITEM_COST)
            if self._served > SERVED_BYTES:
                break
        return tuple(answer)

    def may_serve(self) -> bool:
        """Whether the peer has any of this tick's allowance left, and takes what it is sent.

        Asking costs it one record, and keeps the ticks, which renew the allowance, at full rate.
        """
        self._timers.note_progress()
        self.charge(0, records=1)
        return self._served <= SERVED_BYTES and self.in_flight < QUEUED_BYTES

    def charge(self, size: int, records: int = 0) -> None:
        credited = min(size, self._credit)
        self._credit -= credited
        self._served += size - credited + records * _RECORD_COST

    def credit(self, size: int) -> None:
        """This node has taken in bodies. One copy of them is no burden, however high the load."""
        self._credit = min(self._credit + size, self.cluster.limits.pending_bytes)
