"""The asyncio forms of a trio class's methods, with their signatures and docstrings."""

import inspect
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import sniffio

from qofab.aio._guest import Held
from qofab.errors import UsageError

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class Proxy(Generic[T]):
    """Stands for the `T` that a trio context manager gave."""

    def __init__(self, held: Held[T]) -> None:
        self._held = held
        self._target = held.target


def opener(
    open: Callable[P, AbstractAsyncContextManager[T]], proxy: Callable[[Held[T]], R]
) -> Callable[P, AbstractAsyncContextManager[R]]:
    """For a function that returns a context manager. Its keywords may be callbacks."""

    @asynccontextmanager
    @wraps(open, assigned=("__name__", "__qualname__", "__doc__"))
    async def opened(*args: P.args, **keywords: P.kwargs) -> AsyncIterator[R]:
        for name, value in keywords.items():
            keywords[name] = _for_host(name, value)
        held = Held(open(*args, **keywords))
        async with held.open():
            yield proxy(held)

    return opened


def awaited(
    method: Callable[Concatenate[T, P], Awaitable[R]],
) -> Callable[Concatenate[Proxy[T], P], Coroutine[Any, Any, R]]:
    """For an `async def` method."""

    @wraps(method)
    async def call(self: Proxy[T], /, *args: P.args, **keywords: P.kwargs) -> R:
        return await self._held.call(partial(method, self._target, *args, **keywords))

    return call


def iterated(
    method: Callable[Concatenate[T, P], AsyncIterator[R]],
) -> Callable[Concatenate[Proxy[T], P], AsyncIterator[R]]:
    """For a method that returns an async iterator."""

    @wraps(method)
    def call(self: Proxy[T], /, *args: P.args, **keywords: P.kwargs) -> AsyncIterator[R]:
        return _Iterator(self._held, method(self._target, *args, **keywords))

    return call


def direct(method: Callable[Concatenate[T, P], R]) -> Callable[Concatenate[Proxy[T], P], R]:
    """For a method that never waits."""

    @wraps(method)
    def call(self: Proxy[T], /, *args: P.args, **keywords: P.kwargs) -> R:
        return method(self._target, *args, **keywords)

    return call


class _Iterator(Generic[R]):
    """Asyncio can cancel a wait whose item has already come. That item is kept for the next."""

    def __init__(self, held: Held[Any], items: AsyncIterator[R]) -> None:
        self._held = held
        self._items = items
        self._ready: deque[R] = deque()

    def __aiter__(self) -> "_Iterator[R]":
        return self

    async def __anext__(self) -> R:
        while not self._ready:
            await self._held.call(self._fetch)
        return self._ready.popleft()

    async def aclose(self) -> None:
        if close := getattr(self._items, "aclose", None):
            await self._held.call(close)

    async def _fetch(self) -> None:
        self._ready.append(await anext(self._items))


def _for_host(name: str, value: Any) -> Any:
    """Libraries such as anyio ask sniffio which loop runs. The host's code must hear "asyncio"."""
    if name == "consensus" and hasattr(value, "propose"):
        return _HostObject(name, value)
    if inspect.iscoroutinefunction(value):
        raise UsageError(f"{name} is called and not awaited, so it cannot be an `async def`")
    if name == "app" or not callable(value):
        return value

    @wraps(value, updated=())
    def call(*args: object, **keywords: object) -> object:
        library, sniffio.thread_local.name = sniffio.thread_local.name, "asyncio"
        try:
            return value(*args, **keywords)
        finally:
            sniffio.thread_local.name = library

    return call


class _HostObject:
    """A `HostConsensus`, whose methods are callbacks."""

    def __init__(self, name: str, target: Any) -> None:
        self._name = name
        self._target = target
        self.propose = _for_host(f"{name}.propose", target.propose)

    def __getattr__(self, attribute: str) -> Any:
        return _for_host(f"{self._name}.{attribute}", getattr(self._target, attribute))
