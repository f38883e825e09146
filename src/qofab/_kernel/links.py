"""What a node knows of its link with one peer: what is under way on it, and how long that takes.

A probe names the number of bytes sent so far, and the peer sends that number back. Links are
mostly first in, first out, so the answer shows that all before the probe has arrived or is lost,
and that the peer has answered what it could. A transport that reorders only causes extra copies.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import attrs

from qofab._base.limits import KIB, QUEUED_BYTES, SERVED_BYTES
from qofab._kernel.epoch import Epoch
from qofab._kernel.timers import Timers
from qofab._kernel.window import LEAST, Window

LARGE_FRAME = 2 * KIB
_RECORD_COST = 4 * KIB
"""Finding and decoding one record takes about as long as sending this many bytes."""
_IDLE_BYTES = 8 * KIB
_PROBE_BYTES = LEAST // 2
_QUEUE_SECONDS = 0.1
_BUSY_SECONDS = 2.0
_SLOWEST_RATE = 64 * KIB
"""A link that is not at least this fast, in bytes a second, is taken to be down."""
_LONGEST_PAUSE = 16
_REMEMBERED = 1024


@attrs.define
class Traffic:
    frames: int = 0
    size: int = 0

    def count(self, frame: bytes) -> None:
        self.frames += 1
        self.size += len(frame)


class _Probe(NamedTuple):
    position: int
    sent_at: float
    outgoing: int
    expected: int
    received: int


class Backoff:
    """A pause that doubles with each failure in a row."""

    def __init__(self, timers: Timers, first: float, longest: float) -> None:
        self._timers = timers
        self._first, self._longest = first, longest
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


def backoff(epoch: Epoch, timers: Timers, first: float | None = None) -> Backoff:
    """From `first`, by default one tick, up to the slowest tick."""
    tick = epoch.settings.resend_interval
    return Backoff(timers, first or tick, _LONGEST_PAUSE * tick)


def typical(times: Iterable[float | None], f: int) -> float:
    """Of the peers' measured times, the longest that no f faulty peers can have raised."""
    known = sorted(time for time in times if time is not None and time < math.inf)
    return known[-1 - f] if len(known) > f else 0


class Link:
    def __init__(self, epoch: Epoch, timers: Timers) -> None:
        self._epoch = epoch
        self._timers = timers
        self.measured = False
        """If not, the peer is down or runs a release without probes, and only timers pace it."""
        self.sent, self.received = Traffic(), Traffic()
        self.resent_bytes = self.unknown_frames = 0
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
        self._probes: deque[_Probe] = deque()
        """The oldest unanswered ones."""
        self._probed = self._heard = self._last_content = 0
        self._silent_for = self._ticked_at = self._idle_at = 0.0
        self._copies: dict[int, int] = {}
        """For the hash of each frame under way, the position of its end."""
        self._resends = backoff(epoch, timers)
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

    def note_sent(self, frame: bytes, *, may_repeat: bool) -> None:
        self.sent.count(frame)
        end = self._last_content = self.sent.size
        if not self.measured:
            return
        if end - self._probed >= _PROBE_BYTES:
            self.probe_wanted = True
        if may_repeat:
            copies, key = self._copies, hash(frame)
            copies.pop(key, None)
            copies[key] = end
            if len(copies) > _REMEMBERED:
                del copies[next(iter(copies))]

    def may_resend(self, frame: bytes) -> bool:
        """Not while a copy is under way. A large frame also needs an idle link, and backs off."""
        if hash(frame) in self._copies:
            return False
        if len(frame) > LARGE_FRAME:
            self._resend_tried = True
            if self._resend_room <= 0:
                return False
            self._resend_room -= len(frame)
            self._resends.fail()
        self.resent_bytes += len(frame)
        return True

    def tick(self) -> None:
        tick, now = self._epoch.settings.resend_interval, self._timers.now
        self._silent_for += min(now - self._ticked_at, _LONGEST_PAUSE * tick) if self._probes else 0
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
        answers = sum(self.expected) + self._epoch.cluster.max_frame * bool(self.expected)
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
            self._probes.append(_Probe(position, *facts))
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

    def _measure(self, probe: _Probe) -> None:
        took, before = self._timers.now - probe.sent_at, self.round_trip
        self.round_trip = took if before is None else min(took, before + (took - before) / 4)
        incoming = max(probe.expected, self.received.size - probe.received)
        flights = (self.outward, probe.outgoing), (self.inward, incoming)
        idle = not probe.expected and probe.outgoing < _IDLE_BYTES
        least = self.least_round_trip = took if idle else min(self.least_round_trip, took)
        self.distance = min(self.distance, took)
        error = 0 if self._timers.exact else 2 * self._epoch.settings.resend_interval
        target = least + _QUEUE_SECONDS + error
        for window, flight in flights:
            if flight >= window.size / 2 and took - least >= target / 2:
                self._congested_until = self._timers.now + 1 + 2 * took
            window.measure(flight, took - least, target)

    # Serving the peer's requests.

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
        self._credit = min(self._credit + size, self._epoch.cluster.limits.pending_bytes)
