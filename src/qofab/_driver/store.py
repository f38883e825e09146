"""The store, shared between the replica and the readers of blocks."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import NoReturn, TypeVar

import trio

from qofab._base.limits import PIECE_BYTES
from qofab._driver.blocks import BlockFeed
from qofab._kernel.journal import Journal
from qofab._ledger.chain import read_block
from qofab.cluster import Cluster
from qofab.errors import StoreError, UsageError
from qofab.events import Block, Persist
from qofab.storage import MemoryStore, Store

T = TypeVar("T")


async def raise_closed(advice: str) -> NoReturn:
    await trio.lowlevel.checkpoint()  # If the node failed, its own error comes out instead.
    raise UsageError(f"{advice} inside `async with open_node(...)`")


async def on_a_thread(action: Callable[[], T], limiter: trio.CapacityLimiter) -> T:
    """Cancelling does not end the wait, so that no call outlives its node."""
    started = False

    def run() -> T:
        nonlocal started
        started = True
        return action()

    try:
        return await trio.to_thread.run_sync(run, limiter=limiter)
    except RuntimeError:
        if started:
            raise
    return action()  # The system has no thread to spare, and blocking is better than stopping.


def _piece(read: Callable[[int], Block], heights: range) -> list[Block]:
    """The first block and some small ones after it. Damage is raised at its own height."""
    items = [read(heights[0])]
    with suppress(StoreError):
        for height in heights[1:]:
            if sum(map(len, items[-1].delivery.payloads)) > PIECE_BYTES / len(heights):
                break
            items.append(read(height))
    return items


class SharedStore:
    """A store that may block is used from a thread, by one task at a time."""

    def __init__(self, cluster: Cluster, store: Store) -> None:
        self._cluster = cluster
        self._store = store
        self._may_block = type(store) is not MemoryStore
        self.lock = trio.StrictFIFOLock() if self._may_block else nullcontext()
        self._own_thread = trio.CapacityLimiter(1)
        self._one_reader = trio.StrictFIFOLock()
        self.blocks = BlockFeed(self._stored_blocks)
        self._clock = trio.lowlevel.current_clock().current_time
        self._longest_wait, self._waiting_since = 0.0, math.inf
        self.closed = False
        self.fetched = trio.Event()
        """Set by the next `Fetched`, or when the node closes."""

    async def write(self, effect: Persist) -> None:
        """The caller holds the lock."""
        await self._call(lambda: self._store.write(effect))

    async def query(self, read: Callable[[Store], T]) -> T:
        """Read the store between two turns. However many tasks do, a turn waits for one."""
        async with self._one_reader, self.lock:
            if not self.closed:
                return await self._call(lambda: read(self._store))
        return await raise_closed("the node is closed: use it")

    def close(self) -> None:
        self.closed = True
        self.fetched.set()
        self.blocks.close()

    async def aclose(self) -> None:
        """After `close`, wait for a read that has begun, since the host may now close the store."""
        with trio.CancelScope(shield=True):
            async with self.lock:
                pass

    async def _stored_blocks(self, heights: range) -> list[Block]:
        def read(store: Store) -> list[Block]:
            return _piece(partial(read_block, Journal(store), self._cluster), heights)

        return await self.query(read)

    def longest_wait(self) -> float:
        """Of the calls to the store since this was last asked, and the one that is under way."""
        waited, self._longest_wait = self._longest_wait, 0.0
        return max(waited, self.present_wait())

    def present_wait(self) -> float:
        return self._clock() - self._waiting_since

    async def _call(self, action: Callable[[], T]) -> T:
        if not self._may_block:
            return action()
        began = self._waiting_since = trio.current_time()
        try:
            return await on_a_thread(action, self._own_thread)
        finally:
            self._longest_wait = max(self._longest_wait, trio.current_time() - began)
            self._waiting_since = math.inf
