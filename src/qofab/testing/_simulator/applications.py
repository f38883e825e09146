"""Each simulated process's `Application`, under a node's executor."""

import types
from collections.abc import Callable, Generator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from qofab._host.application import Application, Readable
from qofab._host.executor import Executor, check_application, own_admit
from qofab._host.runner import HostCall
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height
from qofab._sync.reader import Snapshot
from qofab.errors import ApplicationError, PrunedError
from qofab.events import (
    Approve,
    Block,
    Effect,
    Executed,
    Fetched,
    Prune,
    SaveSnapshot,
    WrongOutcome,
)
from qofab.testing._checkers import ViolationError

if TYPE_CHECKING:
    from qofab.testing._simulator.host import Host

T = TypeVar("T")


@types.coroutine
def _until(condition: Callable[[], object]) -> Generator[None, None, None]:
    while not condition():
        yield


class Execution:
    """The `Backend` of one life of a node. A crash ends it wherever it waits."""

    def __init__(self, app: Application, host: "Host") -> None:
        simulator = self._simulator = host.simulator
        check_application(app, simulator._keep_heights)
        self._node, self._host, self._runner = host.node, host, host.runner
        self._checker, self._is_correct = simulator._applications, host.node in simulator.correct
        self.turn = nullcontext()
        self.executor = Executor(app, self)
        host.runner.attach(self.executor)
        self._journal = Journal(host.store)
        self._is_fetched = self._is_running = False
        self._state_at: int | None = None
        self._task: Any = self._run()
        self._task.send(None)
        if admit := own_admit(app, None):
            simulator._rules.set_admit([host.node], admit)

    def act(self, effect: Effect) -> None:
        self._is_fetched |= isinstance(effect, Fetched)
        if isinstance(effect, WrongOutcome):
            self.executor.fail(ApplicationError("its outcome differs", effect.height))

    def step(self) -> None:
        if self._task and not self._is_running and self._host.up and not self._host.paused:
            self._is_running = True
            try:
                self._task.send(None)
            except StopIteration:
                self._task = None
            finally:
                self._is_running = False

    def stop(self) -> None:
        if self._task and not self._is_running:
            self._task.close()
        self._task = None

    async def _run(self) -> None:
        await _until(iter([False, True]).__next__)  # The replica's first turn comes first.
        try:
            await self.executor.run(self._runner.replica.statistics().snapshot_height)
        except ApplicationError as error:
            self.executor.fail(error)
            if self._is_correct:
                how = f"on node {self._node}, {error}: {error.__cause__}"
                raise ViolationError("execution", how) from error

    async def call(self, method: Callable[[], T]) -> T:
        """A crash can fall on either side of it."""
        await self._sleep(self._simulator._app_seconds / 2)
        value = method()
        await self._sleep(self._simulator._app_seconds / 2)
        return value

    async def block(self, height: int) -> Block:
        replica, journal = self._runner.replica, self._journal
        await _until(lambda: height <= block_height(journal) or replica.statistics().stranded)
        floor = self._host.store.floors().floor
        if height > block_height(journal) or height < max(floor, replica.statistics().floor):
            raise PrunedError.at(height, floor)
        return next(replica.blocks(height))

    async def snapshot(self, above: int) -> Snapshot:
        self._is_fetched = False
        self._checker.fetch(self._host)
        await _until(lambda: self._is_fetched)
        snapshot = self._runner.replica.snapshot()
        assert snapshot
        return Snapshot(snapshot.height, snapshot.size, iter([snapshot.read()]))

    async def record(self, event: Executed, *, wait: bool) -> None:
        before, self._state_at = self._state_at, event.height
        if event.outcome:
            if before != event.height - 1:
                how = f"node {self._node} executes height {event.height} after {before}"
                raise ViolationError("execution", how)
            self._checker.check_outcome(self._node, event.height, event.outcome)
        if wait:
            await self._ask(HostCall(event))
            is_stored = self._host.store.get(keys.numbered(keys.OUTCOME, event.height))
            if self._is_correct and not is_stored:
                raise ViolationError("execution", f"node {self._node} would commit too early")
        else:
            self._host.feed(event)
        if successor := self._runner.successor_to_approve(event):
            self._simulator._timeline.ever_approved[successor].add(self._node)
            await self._ask(request := HostCall(Approve(successor)))
            if request.stored:
                self._simulator._timeline.approved[successor].add(self._node)

    async def save(self, height: int, data: bytes | Readable) -> None:
        if not isinstance(data, bytes):
            data = b"".join(iter(partial(data.read, 2**20), b""))
        self._checker.note(self._node, height, data)
        await self._ask(HostCall(SaveSnapshot(height, data)))
        if (kept := self._simulator._keep_heights) is not None:
            self._checker.release(self._node, height + 1 - kept)
            await self._ask(HostCall(Prune(height + 1 - kept)))

    def moved(self) -> None:
        self._host.plan()

    async def _ask(self, request: HostCall) -> None:
        self._host.request(request)
        await _until(lambda: request.stored or request.error)

    async def _sleep(self, seconds: float) -> None:
        if seconds:
            clock = self._simulator._clock
            clock.at(due := clock.now + seconds, self.step)
            await _until(lambda: clock.now >= due)
