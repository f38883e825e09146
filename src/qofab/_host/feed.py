"""Deliveries or blocks by height: the latest from memory, and older ones from the store."""

from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

from qofab._base.limits import RECENT_DELIVERIES

T = TypeVar("T")


class Feed(Generic[T]):
    def __init__(self, stored: Callable[[int], Awaitable[T]]) -> None:
        self._stored = stored
        self._recent: dict[int, T] = {}
        self._grown = trio.lowlevel.ParkingLot()
        self._closed = False
        self.height = 0

    def publish(self, height: int, item: T) -> None:
        self.height = height
        self._recent[height] = item
        self._recent.pop(height - RECENT_DELIVERIES, None)
        self._grown.unpark_all()

    def close(self) -> None:
        self._closed = True
        self._grown.unpark_all()

    async def read(self, height: int) -> T | None:
        """Wait for the item at `height`. None means that the node closed first."""
        if height <= self.height:
            await trio.lowlevel.checkpoint()
        while height > self.height:
            if self._closed:
                return None
            await self._grown.park()
        return self._recent[height] if height in self._recent else await self._stored(height)


class Follower(Generic[T]):
    """An iterator that can go on after a wait for its next item was cancelled."""

    def __init__(self, feed: Feed[T], start: int) -> None:
        self._feed = feed
        self._next = start

    def __aiter__(self) -> "Follower[T]":
        return self

    async def __anext__(self) -> T:
        item = await self._feed.read(self._next)
        if item is None:
            raise StopAsyncIteration
        self._next += 1
        return item
