"""Opening envelopes on other cores. libsodium does most of that work, without Python's lock."""

import math
from collections import deque
from collections.abc import Callable

import trio

from qofab._driver.store import on_a_thread
from qofab.errors import UsageError
from qofab.events import TimerFired
from qofab.sealing._unsealing import Step


class OpeningThreads:
    """The `Workers` of a node under trio."""

    def __init__(self, count: int) -> None:
        if type(count) is not int or count < 0:
            raise UsageError(f"opening_threads must be a whole number, 0 or more, not {count!r}")
        self.capacity = 2 * count  # A thread finds its next step ready while the node is busy.
        self.finished: deque[Step] = deque()
        self._threads = trio.CapacityLimiter(max(count, 1))
        self._sender, self._steps = trio.open_memory_channel[Step](math.inf)

    def start(self, step: Step) -> None:
        self._sender.send_nowait(step)

    async def run(self, feed: Callable[[TimerFired], None]) -> None:
        async def run_step(step: Step) -> None:
            await on_a_thread(step.run, self._threads)
            self.finished.append(step)
            feed(TimerFired("opened"))  # Any timer makes the replica look.

        async with trio.open_nursery() as nursery:
            async for step in self._steps:
                nursery.start_soon(run_step, step)
