"""Virtual time, and the simulated links between nodes."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from itertools import product
from random import Random
from typing import Any, TypeAlias

import attrs

from qofab._base.limits import QUEUED_BYTES, QUEUED_FRAMES
from qofab._kernel.wire import HEADER_SIZE, type_of
from qofab.errors import ConfigError
from qofab.testing._simulator.delays import Delay, delay_function


class Clock:
    """Runs actions in the order of their times, and of their scheduling where times are equal."""

    def __init__(self) -> None:
        self.now = 0.0
        self._agenda: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._serial = itertools.count()

    def at(self, time: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._agenda, (max(time, self.now), next(self._serial), action, arguments))

    def after(self, delay: float, action: Callable[..., object], *arguments: Any) -> None:
        self.at(self.now + delay, action, *arguments)

    def run(self, deadline: float, done: Callable[[], object]) -> bool:
        """Run until `done()`, and say so, or else until the deadline."""
        while not done():
            if not self._agenda or self._agenda[0][0] > deadline:
                self.now = deadline
                return False
            self.now, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
        return True


@attrs.frozen
class Packet:
    """A frame on its way, and the delay that the network would give it."""

    sender: int
    to: int
    frame: bytes
    delay: float

    @property
    def kind(self) -> str:
        """The name of the message, as in the documentation of the wire format."""
        kind = type_of(self.frame) if len(self.frame) > HEADER_SIZE else None
        return kind.__name__ if kind else "garbage"


Scheduler: TypeAlias = Callable[[Packet], float | None]
Bandwidth: TypeAlias = float | Callable[[int, int], float | None] | None
_Arrive: TypeAlias = Callable[[int, int, bytes], None]


@attrs.frozen
class Traffic:
    """The bytes that one node has sent to another, by what became of them."""

    carried: int
    """Put on the wire, whether or not they were then lost."""
    dropped: int
    """They found the queue full, or were in it when their sender crashed."""
    queued: int
    """Still in the queue, with the whole of the frame that is going out."""


@attrs.define
class _SimulatedLink:
    queue: deque[bytes] = attrs.Factory(deque)
    queued: int = 0
    carried: int = 0
    dropped: int = 0


class Network:
    """Its attributes may be changed during a run.

    Each direction between two nodes is a link of its own. With a `bandwidth`, a frame waits for
    those before it, takes its time to go out, and only then meets loss and delay. As in the shipped
    transports, a queue that holds `queue_bytes` or `queue_frames` drops what comes next.
    """

    def __init__(self, n: int, clock: Clock, random: Random, delay: Delay, arrive: _Arrive) -> None:
        self.loss = 0.0
        self.repeats = 0.0
        self.reorder = False
        self.scheduler: Scheduler | None = None
        self.bandwidth = None
        self.queue_bytes = QUEUED_BYTES
        self.queue_frames = QUEUED_FRAMES
        self._links: defaultdict[tuple[int, int], _SimulatedLink] = defaultdict(_SimulatedLink)
        self._n = n
        self._arrive = arrive
        self._clock = clock
        self._random = random
        self._delay = delay_function(delay, n, random)
        self._cut: set[tuple[int, int]] = set()
        self._last_arrival: dict[tuple[int, int], float] = {}

    @property
    def bandwidth(self) -> Bandwidth:
        """Of each link, in bits a second: a number, or a function of sender and receiver."""
        return self._bandwidth

    @bandwidth.setter
    def bandwidth(self, bandwidth: Bandwidth) -> None:
        if not callable(bandwidth):
            _check_rate(bandwidth)
        self._bandwidth = bandwidth

    def traffic(self, sender: int, to: int) -> Traffic:
        self._check_nodes(sender, to)
        link = self._links[sender, to]
        return Traffic(link.carried, link.dropped, link.queued)

    def partition(
        self, side: Collection[int], other: Collection[int] | None = None, *, one_way: bool = False
    ) -> None:
        """Lose all frames from `side` to `other`, by default all the rest, and those back too."""
        other = [node for node in range(self._n) if node not in side] if other is None else other
        self._check_nodes(*side, *other)
        self._cut.update(product(side, other))
        if not one_way:
            self._cut.update(product(other, side))

    def heal(self) -> None:
        """End all partitions."""
        self._cut.clear()

    def _check_nodes(self, *nodes: int) -> None:
        if strangers := [node for node in nodes if node not in range(self._n)]:
            raise ConfigError(f"there is no node {strangers[0]!r} among {self._n}")

    def _carry(self, sender: int, to: int, frame: bytes) -> None:
        link = self._links[sender, to]
        if self._bandwidth is None and not link.queue:
            link.carried += len(frame)
            self._travel(sender, to, frame)
        elif link.queued >= self.queue_bytes or len(link.queue) >= self.queue_frames:
            link.dropped += len(frame)
        else:
            link.queue.append(frame)
            link.queued += len(frame)
            if len(link.queue) == 1:
                self._begin(sender, to, link)

    def _lose_queues(self, sender: int) -> None:
        """What a process had not yet sent dies with it."""
        for to in range(self._n):
            old = self._links[sender, to]
            self._links[sender, to] = _SimulatedLink(
                carried=old.carried, dropped=old.dropped + old.queued
            )

    def _begin(self, sender: int, to: int, link: _SimulatedLink) -> None:
        rate = self._bandwidth(sender, to) if callable(self._bandwidth) else self._bandwidth
        _check_rate(rate)
        seconds = 8 * len(link.queue[0]) / (rate or math.inf)
        self._clock.after(seconds, self._finish, sender, to, link)

    def _finish(self, sender: int, to: int, link: _SimulatedLink) -> None:
        if link is not self._links[sender, to]:
            return
        frame = link.queue.popleft()
        link.queued -= len(frame)
        link.carried += len(frame)
        if link.queue:
            self._begin(sender, to, link)
        self._travel(sender, to, frame)

    def _travel(self, sender: int, to: int, frame: bytes) -> None:
        link, chance = (sender, to), self._random.random
        if link in self._cut or (self.loss and chance() < self.loss):
            return
        for _ in range(2 if self.repeats and chance() < self.repeats else 1):
            delay: float | None = self._delay(sender, to)
            if self.scheduler and delay is not None:
                delay = self.scheduler(Packet(sender, to, frame, delay))
            if delay is None:
                continue
            arrival = self._clock.now + delay
            if not self.reorder and not self.scheduler:
                arrival = max(arrival, self._last_arrival.get(link, 0))
                self._last_arrival[link] = arrival
            self._clock.at(arrival, self._arrive, sender, to, frame)


def _check_rate(rate: object) -> None:
    if rate is not None and not (isinstance(rate, int | float) and rate > 0):
        raise ConfigError(
            f"bandwidth must be a positive number of bits a second, or None, not {rate!r}"
        )
