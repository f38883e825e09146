"""Each simulated process's `Application`, under a node's executor, and what must hold of it."""

import types
from collections.abc import Callable, Generator
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import attrs

from qofab._host.application import Application, Readable
from qofab._host.executor import Executor, check_application
from qofab._host.runner import HostCall
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height
from qofab._ledger.outcomes import hashes_of
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.signed import OutcomeHashes
from qofab._sync.reader import Snapshot
from qofab.errors import ApplicationError, PrunedError
from qofab.events import (
    Approve,
    Block,
    Effect,
    Executed,
    Fetched,
    Outcome,
    Proven,
    Prune,
    SaveSnapshot,
    WrongOutcome,
)
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.applications import Applications
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.host import Host
from qofab.testing._simulator.network import Clock

T = TypeVar("T")


@attrs.define
class Executions:
    """All the nodes' applications. Those of correct nodes must never raise, nor differ."""

    make: Callable[[int], Application]
    keep_heights: int | None
    seconds: float
    clock: Clock
    timeline: Timeline
    correct: list[int]
    snapshots: Applications
    running: dict[int, "Process"] = attrs.Factory(dict)
    outcomes: dict[int, tuple[Outcome, OutcomeHashes]] = attrs.Factory(dict)
    proofs: dict[tuple[int, int], BlockReceipts] = attrs.Factory(dict)

    def check_outcome(self, node: int, height: int, outcome: Outcome) -> None:
        made = outcome, hashes_of(outcome)
        if node in self.correct and self.outcomes.setdefault(height, made) != made:
            raise ViolationError("same outcomes", f"node {node} differs at height {height}")

    def check_effect(self, node: int, effect: Effect) -> None:
        if isinstance(effect, WrongOutcome):
            raise ViolationError("same outcomes", f"correct node {node} takes itself for wrong")
        if isinstance(effect, Proven) and effect.outcome:
            proof = self.proofs[node, effect.height] = BlockReceipts.from_bytes(effect.receipts)
            if proof.signed.outcome != self.outcomes[effect.height][1]:
                raise ViolationError("results", f"node {node} proves a false outcome")

    def has_reached(self, node: int, height: int) -> bool:
        return self.running[node].executor.height >= height


@types.coroutine
def _until(condition: Callable[[], object]) -> Generator[None, None, None]:
    while not condition():
        yield


class Process:
    """The `Backend` of one life of a node. A crash ends it wherever it waits."""

    def __init__(self, all: Executions, node: int, host: Host) -> None:
        check_application(app := all.make(node), all.keep_heights)
        self._all, self._node, self._host, self._runner = all, node, host, host.runner
        self.turn = nullcontext()
        self.executor = Executor(app, self)
        host.runner.attach(self.executor)
        self._journal = Journal(host.store)
        self._is_fetched = self._is_running = False
        self._state_at: int | None = None
        self._task: Any = self._run()
        self._task.send(None)
        all.running[node] = self

    def act(self, effect: Effect) -> None:
        self._is_fetched |= isinstance(effect, Fetched)
        if self._node in self._all.correct:
            self._all.check_effect(self._node, effect)
        elif isinstance(effect, WrongOutcome):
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
            if self._node in self._all.correct:
                how = f"on node {self._node}, {error}: {error.__cause__}"
                raise ViolationError("execution", how) from error

    async def call(self, method: Callable[[], T]) -> T:
        """A crash can fall on either side of it."""
        await self._sleep(self._all.seconds / 2)
        value = method()
        await self._sleep(self._all.seconds / 2)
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
        self._all.snapshots.fetch(self._node, self._host)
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
            self._all.check_outcome(self._node, event.height, event.outcome)
        if wait:
            await self._ask(HostCall(event))
            is_stored = self._host.store.get(keys.numbered(keys.OUTCOME, event.height))
            if self._node in self._all.correct and not is_stored:
                raise ViolationError("execution", f"node {self._node} would commit too early")
        else:
            self._host.feed(event)
        if successor := self._runner.successor_to_approve(event):
            self._all.timeline.ever_approved[successor].add(self._node)
            await self._ask(request := HostCall(Approve(successor)))
            if request.stored:
                self._all.timeline.approved[successor].add(self._node)

    async def save(self, height: int, data: bytes | Readable) -> None:
        if not isinstance(data, bytes):
            data = b"".join(iter(partial(data.read, 2**20), b""))
        self._all.snapshots.note(self._node, height, data)
        await self._ask(HostCall(SaveSnapshot(height, data)))
        if (kept := self._all.keep_heights) is not None:
            released = self._all.snapshots.released
            released[self._node] = max(released[self._node], height + 1 - kept)
            await self._ask(HostCall(Prune(height + 1 - kept)))

    def moved(self) -> None:
        self._host.plan()

    async def _ask(self, request: HostCall) -> None:
        self._host.request(request)
        await _until(lambda: request.stored or request.error)

    async def _sleep(self, seconds: float) -> None:
        if seconds:
            clock = self._all.clock
            clock.at(due := clock.now + seconds, self.step)
            await _until(lambda: clock.now >= due)
