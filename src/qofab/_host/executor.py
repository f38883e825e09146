"""Running an `Application`: the order of its calls, with no I/O.

A node, the simulator and a full node each give the executor a `Backend`, and only that ever waits.
The order makes a crash harmless at any point:

1. `execute` changes only memory, so a crash before `commit` repeats the block.
2. The outcome is stored before `commit`, so a committed block has one.
3. `snapshot` follows `commit`, and is taken at the next start if a crash came between.
4. Pruning follows both, and never passes a snapshot from which the application can be restored.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, ExitStack, suppress
from functools import partial
from inspect import iscoroutinefunction
from typing import NamedTuple, Protocol, TypeVar

from qofab._base.limits import ANSWER_BYTES, QUERY_SLICE, UNEXECUTED_BLOCKS
from qofab._host.application import Application, Readable
from qofab._kernel.judge import Check
from qofab._sync.reader import Snapshot
from qofab.errors import ApplicationError, PrunedError, StoreError, UsageError
from qofab.events import Block, Executed, Outcome

T = TypeVar("T")

_METHODS = "admit", "execute", "commit", "query", "snapshot", "restore"


class Backend(Protocol):
    @property
    def turn(self) -> AbstractAsyncContextManager[object]:
        """Held from `execute` to `commit`, so that no query sees the state in between."""

    async def call(self, method: Callable[[], T]) -> T:
        """Run the application's code, off the loop."""

    async def block(self, height: int) -> Block:
        """Wait for it, or raise `PrunedError`."""

    async def snapshot(self, above: int) -> Snapshot: ...

    async def record(self, event: Executed, *, wait: bool) -> None:
        """Pass the outcome on. With `wait`, return only once it is safe to commit."""

    async def save(self, height: int, data: bytes | Readable) -> None: ...

    def moved(self) -> None:
        """The executor's `height` has changed."""


class Reply(NamedTuple):
    failed: bool
    data: bytes


def check_application(app: object, keep_heights: object = None) -> None:
    if not isinstance(app, Application):
        raise UsageError(f"app must be an instance of a subclass of qofab.Application, not {app!r}")
    if waiting := [name for name in _METHODS if iscoroutinefunction(getattr(app, name))]:
        raise UsageError(f"{waiting[0]} is called and not awaited, so it cannot be an `async def`")
    if not overrides(app, "execute") or overrides(app, "snapshot") != overrides(app, "restore"):
        raise UsageError("an application needs execute, and both snapshot and restore or neither")
    if keep_heights is not None and (type(keep_heights) is not int or keep_heights < 0):
        raise UsageError(f"keep_heights must be a whole number, 0 or more, not {keep_heights!r}")
    if keep_heights is not None and not overrides(app, "snapshot"):
        raise UsageError("keep_heights needs an application with snapshot and restore")


def own_admit(app: Application | None, admit: Check | None) -> Check | None:
    if app is None or not overrides(app, "admit"):
        return admit
    if admit is not None:
        raise UsageError("the application has an admit of its own, so pass no other")
    return app.admit


def overrides(app: Application, method: str) -> bool:
    return getattr(getattr(app, method), "__func__", None) is not getattr(Application, method)


class Executor:
    def __init__(self, app: Application, backend: Backend, *, saves: bool = True) -> None:
        self.app = app
        self._backend = backend
        self._saves = saves and overrides(app, "snapshot")
        self._commits = overrides(app, "commit")
        self.height = -1
        """The last block that is executed and committed, once the application has said."""
        self.failure: ApplicationError | None = None
        self._credit = 0

    async def run(self, base: int = 0, until: float = math.inf) -> None:
        """Execute up to the height `until`. `base` is that of a snapshot which is at hand.

        Raises `ApplicationError` when the application raises, or `fail` has been called.
        """
        backend = self._backend
        height = await self._call("height", 0, partial(_height_of, self.app))
        if base and not height and overrides(self.app, "restore"):
            await self._restore(0)
        else:
            await backend.record(Executed(height, None), wait=False)
            self._move(height)
            with suppress(PrunedError):
                if self._saves and height > base and (await backend.block(height)).ends_epoch:
                    await self._save()
        while self.height < until:
            try:
                await self._execute(await backend.block(self.height + 1))
            except PrunedError:
                await self._restore(self.height)

    def fail(self, error: ApplicationError) -> None:
        self.failure = self.failure or error

    def room(self, blocks: int) -> float:
        """How many payloads the node may take, if it has so many blocks.

        An application that is behind earns half of what it executes. If it earned nothing, a
        faulty member that kept it busy could shut out every client.
        """
        if self.failure or blocks - self.height <= UNEXECUTED_BLOCKS:
            return math.inf
        return self._credit

    def note_taken(self, payloads: int) -> None:
        self._credit = max(self._credit - payloads, 0)

    def reply(self, requests: Sequence[bytes], clock: Callable[[], float]) -> list[Reply]:
        """To the first request, and to the next for a slice of time. Run it as `call` does."""
        replies, deadline = [], clock() + QUERY_SLICE
        for request in requests:
            try:
                if type(data := self.app.query(request)) is not bytes:
                    raise TypeError
                fits = len(data) <= ANSWER_BYTES
                replies.append(Reply(not fits, data if fits else b"OverflowError"))
            except (Exception, SystemExit) as error:  # A stranger chooses the request.
                replies.append(Reply(True, type(error).__name__.encode()))
            if clock() > deadline:
                break
        return replies

    async def _execute(self, block: Block) -> None:
        height, backend = block.height, self._backend
        async with backend.turn:
            outcome = await self._call("execute", height, partial(_outcome_of, self.app, block))
            await backend.record(Executed(height, outcome), wait=self._commits)
            await self._commit(height)
        self._credit = max(self._credit, len(outcome.results) // 2 + 1)
        self._move(height)
        if block.ends_epoch and self._saves:
            await self._save()

    async def _restore(self, above: int) -> None:
        def restore() -> None:
            self.app.restore(snapshot)
            _set_height(self.app, snapshot.height)

        if not overrides(self.app, "restore"):
            message = f"the application needs height {above + 1}, which is pruned"
            raise ApplicationError(f"{message}, and it has no restore", above + 1)
        snapshot = await self._backend.snapshot(above)
        if snapshot.height > above:  # Or only the node was behind, and the application was not.
            async with self._backend.turn:
                await self._call("restore", snapshot.height, restore)
                await self._backend.record(Executed(snapshot.height, None), wait=False)
                await self._commit(snapshot.height)
            self._move(snapshot.height)

    async def _commit(self, height: int) -> None:
        if self._commits:
            await self._call("commit", height, self.app.commit)
        self.height = height

    async def _save(self) -> None:
        async with self._backend.turn:
            data = await self._call("snapshot", self.height, self.app.snapshot)
            try:
                with ExitStack() as stack:
                    stack.callback(getattr(data, "close", bool))
                    await self._backend.save(self.height, data)
            except StoreError:
                raise
            except Exception as error:  # Reading the file runs the application's code.
                raise _raised("snapshot", self.height, error) from error

    def _move(self, height: int) -> None:
        self.height = height
        self._backend.moved()

    async def _call(self, name: str, height: int, method: Callable[[], T]) -> T:
        def guarded() -> T:
            try:
                return method()
            except (Exception, SystemExit) as error:
                raise _raised(name, height, error) from error

        if self.failure:
            raise self.failure
        return await self._backend.call(guarded)


def _raised(name: str, height: int, error: BaseException) -> ApplicationError:
    """Only the log has the error's own words, since a node's health is public."""
    cause = f"the application's {name} raised {type(error).__name__} at height {height}"
    return ApplicationError(cause, height)


def _height_of(app: Application) -> int:
    if type(height := app.height) is not int or not 0 <= height < 2**63:
        raise UsageError(f"height must be a whole number, 0 or more, not {height!r}")
    return height


def _set_height(app: Application, height: int) -> None:
    with suppress(AttributeError):  # It is a property, which the application keeps itself.
        app.height = height


def _outcome_of(app: Application, block: Block) -> Outcome:
    outcome, entries = app.execute(block), len(block.delivery.payloads)
    if not isinstance(outcome, Outcome):
        raise UsageError(f"execute must return a qofab.Outcome, not {type(outcome).__name__}")
    if len(outcome.results) != entries:
        raise UsageError(
            f"execute gave {len(outcome.results)} results for the {entries} of block.entries: "
            "void envelopes and repeats need one too"
        )
    _set_height(app, block.height)
    return outcome
