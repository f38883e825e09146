"""Blocks by height: the latest from memory, and older ones from the store."""

from collections.abc import Awaitable, Callable

import trio

from qofab._base.limits import RECENT_DELIVERIES
from qofab.errors import PrunedError, UsageError
from qofab.events import Block


class BlockFeed:
    def __init__(self, stored: Callable[[range], Awaitable[list[Block]]]) -> None:
        self._stored = stored
        self._recent: dict[int, Block] = {}
        self._grown = trio.lowlevel.ParkingLot()
        self._closed = False
        self.height = 0
        self.floor = 1
        self._stranded_below: int | None = None

    def raise_floor(self, floor: int) -> None:
        self.floor, self.height = floor, max(self.height, floor - 1)
        self._grown.unpark_all()

    def strand(self, peers_floor: int | None) -> None:
        self._stranded_below = peers_floor
        self._grown.unpark_all()

    @property
    def newest(self) -> Block | None:
        """None until one has been made since the start."""
        return self._recent.get(self.height)

    def publish(self, block: Block) -> None:
        self.height = block.height
        self._recent[block.height] = block
        self._recent.pop(block.height - RECENT_DELIVERIES, None)
        if self._grown:
            self._grown.unpark_all()

    def close(self) -> None:
        self._closed = True
        self._grown.unpark_all()

    async def read(self, height: int) -> Block | None:
        """Wait for the block at `height`. None means that the node closed first."""
        return next(iter(await self.read_from(height, 1)), None)

    async def read_from(self, height: int, most: int) -> list[Block]:
        """The same, with some of the next blocks if it comes from the store."""
        if height <= self.height:
            await trio.lowlevel.checkpoint()
        while height > self.height:
            if self._closed:
                await trio.lowlevel.checkpoint()  # If the node failed, its error comes out instead.
                return []
            if floor := self._stranded_below:
                raise PrunedError(
                    f"this node has the heights up to {self.height}, and its peers have pruned "
                    f"those below {floor}: it needs a snapshot",
                    floor,
                )
            await self._grown.park()
        if height < self.floor:
            raise PrunedError.at(height, self.floor)
        if height in self._recent:
            return [self._recent[height]]
        try:
            return await self._stored(range(height, min(height + most, self.height + 1)))
        except UsageError:
            if self._closed:
                return []
            raise


class BlockIterator:
    """An iterator that can go on after a wait for its next block was cancelled.

    Each read of the store waits for a turn of the node, and a busy node makes a height in about as
    long. So a reader that is behind must take several heights at a time, or it would stay behind.
    """

    def __init__(self, feed: BlockFeed, start: int) -> None:
        self._feed = feed
        self._next = start
        self._ahead: list[Block] = []

    def __aiter__(self) -> "BlockIterator":
        return self

    async def __anext__(self) -> Block:
        if self._ahead:
            await trio.lowlevel.checkpoint()
        if not self._ahead:
            self._ahead = await self._feed.read_from(self._next, RECENT_DELIVERIES)
        if not self._ahead:
            raise StopAsyncIteration
        self._next += 1
        return self._ahead.pop(0)
