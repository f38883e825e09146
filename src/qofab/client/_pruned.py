"""When to believe that history is gone. One gateway that still has it is enough."""

import math
from collections.abc import Callable

import anyio

from qofab.client._link import Link
from qofab.client._links import Links
from qofab.errors import PrunedError

_PATIENCE = 5.0
"""Seconds that the other connected gateways get to answer, once more than f have pruned."""


class Pruned:
    """The gateways that have answered one question with their floor."""

    def __init__(self, links: Links, wake: Callable[[], None]) -> None:
        self._links = links
        self._wake = wake
        self.floors: dict[Link, int] = {}
        self._deadline = math.inf

    def note(self, link: Link, floor: int) -> None:
        self.floors[link] = floor
        self._wake()

    def passed(self, height: int) -> None:
        """The question has moved on to `height`."""
        self.floors = {link: floor for link, floor in self.floors.items() if floor > height}
        self._deadline = math.inf

    def check(self, what: str) -> float:
        """Raise if waiting is of no use. Returns how many seconds it may be of use."""
        links, f = self._links.all, self._links.f
        if len(self.floors) < min(f + 1, len(links)):
            return math.inf
        now = anyio.current_time()
        self._deadline = min(self._deadline, now + _PATIENCE)
        if now < self._deadline and any(not (k.problem or k in self.floors) for k in links):
            return self._deadline - now
        floor = sorted(self.floors.values(), reverse=True)[: f + 1][-1]
        raise PrunedError(
            f"{what} is pruned: the gateways' history starts at height {floor}", floor
        )
