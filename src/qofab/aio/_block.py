"""A trio context manager, held open for the length of an asyncio `async with` block."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from contextvars import copy_context
from typing import Generic, TypeVar

import trio

from qofab.aio._guest import Call
from qofab.errors import UsageError

T = TypeVar("T")
R = TypeVar("R")


class Block(Generic[T]):
    """It fails as an `asyncio.TaskGroup` does: it cancels the body, and then raises the error."""

    def __init__(self, manager: AbstractAsyncContextManager[T]) -> None:
        self.target: T
        self._manager = manager
        self._loop = asyncio.get_running_loop()
        self._holder = Call(self._hold, self._on_end)
        self._entered = asyncio.Event()
        self._body: asyncio.Task[object] | None = None
        self._cancelled_body: asyncio.Task[object] | None = None
        self._leave = trio.Event()
        self._is_held = False
        self._ended = asyncio.Event()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        await self._holder.start(copy_context())
        try:
            await self._entered.wait()
            self._raise_failure()
            self._body = asyncio.current_task()
            yield
        except BaseException:
            self._holder.cancel()
            raise
        finally:
            self._body = None
            self._leave.set()
            try:
                await self._holder.join()
            finally:
                if self._cancelled_body:
                    self._cancelled_body.uncancel()
                self._raise_failure()

    def check(self) -> None:
        """Raise if the caller is on another loop, or if the block has failed."""
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError(
                "this is not the event loop that opened it; "
                "from another thread, use asyncio.run_coroutine_threadsafe"
            )
        self._raise_failure()

    async def call(self, function: Callable[[], Awaitable[R]]) -> R:
        """Tasks outside the body are not cancelled by a failure, so their calls raise it."""

        async def run() -> R:
            try:
                return await function()
            except Exception:
                await trio.lowlevel.checkpoint()  # If a failure caused this, `_hold` learns of it.
                raise

        self.check()
        call = Call(run)
        await call.start()
        await call.join()
        if call.error is None:
            return call.value
        if not self._is_held:
            await self._ended.wait()
            self._raise_failure()
        raise call.error

    async def _hold(self) -> None:
        async with self._manager as self.target:
            self._is_held = True
            self._entered.set()
            try:
                await self._leave.wait()
            finally:
                self._is_held = False

    def _on_end(self) -> None:
        self._entered.set()
        self._ended.set()
        if error := self._holder.error:
            self._traceback = error.__traceback__
            if self._body and self._body.cancel():
                self._cancelled_body = self._body

    def _raise_failure(self) -> None:
        if error := self._holder.error:
            raise error.with_traceback(self._traceback)  # Or it would grow with every call.
