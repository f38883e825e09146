"""Opening envelopes on other cores. libsodium does most of that work, without Python's lock."""

import math
import os
import time
from collections import deque
from collections.abc import Callable
from functools import partial

import trio

from qofab._driver.store import on_a_thread
from qofab.errors import UsageError
from qofab.events import TimerFired
from qofab.sealing._unsealing import Step

_MOST = 8
"""More threads would only wait for Python's lock."""
_PERIOD = 0.25
_PAUSE = 3.0
"""Seconds for which threads rest after they have brought nothing."""


class OpeningThreads:
    """The `Workers` of a node under trio.

    Without a `count`, it finds out whether the machine has cores to spare, since threads are slower
    than the loop when it has none. They start once the node fills a core, and rest if the node then
    gets little more than that one.
    """

    def __init__(self, count: int | None) -> None:
        if count is not None and (type(count) is not int or count < 0):
            raise UsageError(f"opening_threads must be a whole number, 0 or more, not {count!r}")
        self._adapts = count is None
        if count is None:
            cores = os.cpu_count() or 1
            count = min(cores, _MOST) if cores > 1 else 0
        self.capacity = 2 * count  # A thread finds its next step ready while the node is busy.
        self.finished: deque[Step] = deque()
        self._threads = trio.CapacityLimiter(max(count, 1))
        self._sender, self._steps = trio.open_memory_channel[Step](math.inf)
        self._are_on = not self._adapts
        self._since, self._cpu, self._rest_until = time.monotonic(), time.process_time(), 0.0

    def start(self, step: Step) -> bool:
        if self._adapts and (now := time.monotonic()) > self._since + _PERIOD:
            cores = (time.process_time() - self._cpu) / (now - self._since)
            if self._are_on and cores < 1.25:
                self._rest_until = now + _PAUSE
            self._are_on = cores > 0.9 and now >= self._rest_until
            self._since, self._cpu = now, time.process_time()
        if self._are_on:
            self._sender.send_nowait(step)
        return self._are_on

    async def run(self, feed: Callable[[TimerFired], None]) -> None:
        async def run_step(step: Step) -> None:
            await on_a_thread(partial(step.run, parallel=True), self._threads)
            self.finished.append(step)
            feed(TimerFired("opened"))  # Any timer makes the replica look.

        async with trio.open_nursery() as nursery:
            async for step in self._steps:
                nursery.start_soon(run_step, step)
