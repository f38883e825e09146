"""The simulated links between nodes."""

from collections.abc import Callable, Collection
from itertools import product
from random import Random
from typing import TypeAlias

import attrs

from qofab._kernel.wire import HEADER_SIZE, TYPES
from qofab.errors import ConfigError
from qofab.testing._clock import Clock
from qofab.testing._delays import Delay, delay_function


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
        kind = TYPES.get(self.frame[HEADER_SIZE - 1]) if len(self.frame) > HEADER_SIZE else None
        return kind.__name__ if kind else "garbage"


Scheduler: TypeAlias = Callable[[Packet], float | None]


class Network:
    """`loss`, `repeats`, `reorder` and `scheduler` may be changed during a run."""

    def __init__(self, n: int, clock: Clock, random: Random, delay: Delay) -> None:
        self.loss = 0.0
        self.repeats = 0.0
        self.reorder = False
        self.scheduler: Scheduler | None = None
        self._n = n
        self._clock = clock
        self._random = random
        self._delay = delay_function(delay, n, random)
        self._cut: set[tuple[int, int]] = set()
        self._last_arrival: dict[tuple[int, int], float] = {}

    def partition(
        self, side: Collection[int], other: Collection[int] | None = None, *, one_way: bool = False
    ) -> None:
        """Lose all frames from `side` to `other`, by default all the rest, and those back too."""
        other = [node for node in range(self._n) if node not in side] if other is None else other
        if strangers := [node for node in (*side, *other) if node not in range(self._n)]:
            raise ConfigError(f"there is no node {strangers[0]!r} among {self._n}")
        self._cut.update(product(side, other))
        if not one_way:
            self._cut.update(product(other, side))

    def heal(self) -> None:
        """End all partitions."""
        self._cut.clear()

    def _carry(
        self, sender: int, to: int, frame: bytes, receive: Callable[[int, bytes], None]
    ) -> None:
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
            self._clock.at(arrival, receive, sender, frame)
