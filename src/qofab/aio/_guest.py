"""Trio's functions and context managers, used from asyncio and run on its thread in guest mode."""

import asyncio
import signal
import sys
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from contextvars import Context, copy_context
from typing import Any, Generic, TypeVar

import trio

from qofab.errors import UsageError

R = TypeVar("R")
T = TypeVar("T")


class GuestCall(Generic[R]):
    """One run of a trio function. `on_end` is called as soon as it has returned or raised."""

    def __init__(
        self, function: Callable[[], Awaitable[R]], on_end: Callable[[], None] = lambda: None
    ) -> None:
        self.error: BaseException | None = None
        self.value: R
        self._function = function
        self._on_end = on_end
        self._scope = trio.CancelScope()
        self._ended = asyncio.Event()

    async def start(self, context: Context | None = None) -> None:
        """Calls without a `context` of their own begin in the order in which they were started."""
        while (guest := _thread.guest) and guest.is_ending():
            await guest.ended.wait()
        self._guest = _thread.guest = guest or _Guest()
        self._guest.start(self, context)

    def cancel(self) -> None:
        self._scope.cancel()

    async def join(self) -> None:
        """Cancelling this cancels the function and waits for it, so that nothing outlives a call.

        The last call also waits for the guest to end, since the loop may be closed right after.
        """
        cancelled = None
        while (event := self._awaited()) is not None:
            try:
                await event.wait()
            except asyncio.CancelledError as error:
                cancelled = error
                self.cancel()
        if cancelled:
            raise cancelled

    def _awaited(self) -> asyncio.Event | None:
        if not self._ended.is_set():
            return self._ended
        return self._guest.ended if self._guest.is_ending() else None

    async def _run(self) -> None:
        try:
            with self._scope:
                await trio.lowlevel.checkpoint_if_cancelled()
                self.value = await self._function()
        except BaseException as error:
            self.error = error
        self._end()

    def _end(self) -> None:
        self._guest.forget(self)
        self._ended.set()
        self._on_end()


class _Guest:
    """Trio allows one run on a thread, so all calls share it. It ends with the last of them."""

    def __init__(self) -> None:
        self.ended = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._calls: set[GuestCall[Any]] = set()
        self._unbegun: deque[GuestCall[Any]] = deque()
        self._idle = trio.Event()
        host_hooks = sys.get_asyncgen_hooks()
        try:
            trio.lowlevel.start_guest_run(
                self._main,
                run_sync_soon_threadsafe=self._from_thread,
                run_sync_soon_not_threadsafe=lambda step: self._loop.call_soon(self._step, step),
                done_callback=self._end,
                host_uses_signal_set_wakeup_fd=True,
            )
        except RuntimeError as error:
            raise UsageError("trio already runs on this thread: use qofab.open_node") from error
        self._hooks = sys.get_asyncgen_hooks()
        sys.set_asyncgen_hooks(*host_hooks)

    def is_ending(self) -> bool:
        if self.ended.is_set():
            return False
        if asyncio.get_running_loop() is not self._loop:
            raise UsageError("a node is still open in another event loop of this thread")
        return self._idle.is_set()

    def start(self, call: GuestCall[Any], context: Context | None) -> None:
        self._calls.add(call)
        if context is None:
            self._unbegun.append(call)
        run = self._run_oldest if context is None else call._run
        trio.lowlevel.spawn_system_task(run, context=context)

    def forget(self, call: GuestCall[Any]) -> None:
        self._calls.remove(call)
        if not self._calls:
            self._idle.set()

    async def _run_oldest(self) -> None:
        """Trio shuffles its tasks, but the order of submissions is a node's vote."""
        await self._unbegun.popleft()._run()

    async def _main(self) -> None:
        while not self._idle.is_set():
            try:
                await self._idle.wait()
            except KeyboardInterrupt:  # Trio takes Ctrl-C if the host has no handler. Pass it on.
                self._loop.call_soon(signal.default_int_handler, signal.SIGINT, None)

    def _from_thread(self, step: Callable[[], object]) -> None:
        with suppress(RuntimeError):  # The loop was closed with a node still open.
            self._loop.call_soon_threadsafe(self._step, step)

    def _step(self, step: Callable[[], object]) -> None:
        """Each library must clean up the async generators that it started, and no others."""
        host_hooks = sys.get_asyncgen_hooks()
        sys.set_asyncgen_hooks(*self._hooks)
        try:
            step()
        finally:
            sys.set_asyncgen_hooks(*host_hooks)

    def _end(self, outcome: Any) -> None:
        _thread.guest = None
        self.ended.set()
        for call in list(self._calls):  # There are none, unless trio itself has failed.
            call.error = outcome.error
            call._end()
        outcome.unwrap()


class _Thread(threading.local):
    guest: _Guest | None = None


_thread = _Thread()


class Held(Generic[T]):
    """A trio context manager, held open for the length of an asyncio `async with` block.

    It fails as an `asyncio.TaskGroup` does: it cancels the body, and then raises the error.
    """

    def __init__(self, manager: AbstractAsyncContextManager[T]) -> None:
        self.target: T
        self._manager = manager
        self._loop = asyncio.get_running_loop()
        self._holder = GuestCall(self._hold, self._on_end)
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
        call = GuestCall(run)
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
