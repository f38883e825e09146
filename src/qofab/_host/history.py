"""The store, shared between the replica and the readers of deliveries."""

import trio

from qofab._base.limits import RECENT_DELIVERIES
from qofab._host.thread import in_thread
from qofab.errors import StoreError
from qofab.events import Deliver, Persist
from qofab.storage import MemoryStore, Store


class History:
    """A store that may block is used from a thread, by one task at a time."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._blocks = type(store) is not MemoryStore
        self._recent: dict[int, Deliver] = {}
        self._grown = trio.lowlevel.ParkingLot()
        self.lock = trio.StrictFIFOLock() if self._blocks else None
        self._one_reader = trio.StrictFIFOLock()
        self.height = 0
        self.closed = False

    async def write(self, effect: Persist) -> None:
        """The caller holds the lock."""
        if self._blocks:
            await in_thread(self._store.write, effect)
        else:
            self._store.write(effect)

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
        if self.lock is None:
            return self._stored(height)
        async with self._one_reader, self.lock:  # However many read, a turn waits for one.
            return await in_thread(self._stored, height)

    def _stored(self, height: int) -> Deliver:
        delivery = next(self._store.deliveries(height), None)
        if delivery is None or delivery.height != height:
            raise StoreError(f"the store is damaged: the delivery at height {height} is missing")
        return delivery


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
