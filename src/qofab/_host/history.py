"""The store, shared between the replica and the readers of deliveries."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

import trio

from qofab._base.limits import RECENT_DELIVERIES
from qofab._kernel.journal import Journal
from qofab.events import Deliver, Persist
from qofab.storage import MemoryStore, Store

T = TypeVar("T")


class History:
    """A store that may block is used from a thread, by one task at a time."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._blocks = type(store) is not MemoryStore
        self._recent: dict[int, Deliver] = {}
        self._grown = trio.lowlevel.ParkingLot()
        self.lock = trio.StrictFIFOLock() if self._blocks else nullcontext()
        self._own_thread = trio.CapacityLimiter(1)
        self._one_reader = trio.StrictFIFOLock()
        self.height = 0
        self.closed = False

    async def write(self, effect: Persist) -> None:
        """The caller holds the lock."""
        await self._call(lambda: self._store.write(effect))

    async def query(self, read: Callable[[Store], T]) -> T:
        """Read the store between two turns. However many tasks do, a turn waits for one."""
        async with self._one_reader, self.lock:
            return await self._call(lambda: read(self._store))

    def publish(self, delivery: Deliver) -> None:
        self.height = delivery.height
        self._recent[delivery.height] = delivery
        self._recent.pop(delivery.height - RECENT_DELIVERIES, None)
        self._grown.unpark_all()

    def close(self) -> None:
        self.closed = True
        self._grown.unpark_all()

    async def read(self, height: int) -> Deliver | None:
        """Wait for the delivery at `height`. None means that the node closed first."""
        if height <= self.height:
            await trio.lowlevel.checkpoint()
        while height > self.height:
            if self.closed:
                return None
            await self._grown.park()
        if height in self._recent:
            return self._recent[height]
        return await self.query(lambda store: Journal(store).delivery(height))

    async def _call(self, action: Callable[[], T]) -> T:
        """Cancelling does not end the wait, so that no call outlives its node."""
        if self._blocks:
            return await trio.to_thread.run_sync(action, limiter=self._own_thread)
        return action()


class Deliveries:
    """An iterator that can go on after a wait for its next item was cancelled."""

    def __init__(self, history: History, start: int) -> None:
        self._history = history
        self._next = start

    def __aiter__(self) -> "Deliveries":
        return self

    async def __anext__(self) -> Deliver:
        delivery = await self._history.read(self._next)
        if delivery is None:
            raise StopAsyncIteration
        self._next += 1
        return delivery
