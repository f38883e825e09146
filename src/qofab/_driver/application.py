"""The executor under trio, and the tasks that wait for its heights, results and answers."""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from hashlib import sha256
from typing import TypeVar

import trio

from qofab._base.limits import QUERY_SHARE, RECENT_DELIVERIES, UNEXECUTED_BLOCKS
from qofab._driver.loop import Driver
from qofab._driver.receipts import SharedWaits
from qofab._driver.snapshots import SnapshotCalls
from qofab._driver.store import on_a_thread
from qofab._host.application import Application, Readable
from qofab._host.executor import Executor, Reply
from qofab._host.health import Trouble
from qofab._host.runner import HostCall
from qofab._kernel.journal import Journal
from qofab._ledger.outcomes import stored_results
from qofab._ledger.prover import keep_latest
from qofab._proofs.result import BlockResults, SignedAnswer
from qofab._sync.reader import Snapshot
from qofab._system.log import RateLimitedLog
from qofab.errors import ApplicationError, QofabError
from qofab.events import Approve, Block, Executed, WrongOutcome

T = TypeVar("T")

_RETRY_SECONDS = 0.05
_BURST_SECONDS = 1.0
_STUCK_SECONDS = 10.0
_CHANGED = (
    "the one that it gave before the restart, so its code has changed or is not deterministic. "
    "If that was a repair, restart the node once more"
)

_logger = logging.getLogger("qofab")


class RunningApplication:
    """A node's `Backend`."""

    def __init__(
        self,
        app: Application,
        keep_heights: int | None,
        driver: Driver,
        snapshots: SnapshotCalls,
        ask: Callable[[HostCall, str], Awaitable[None]],
    ) -> None:
        self._keep_heights, self._driver, self._snapshots = keep_heights, driver, snapshots
        self._ask = ask
        self.executor = Executor(app, self)
        self.turn = trio.StrictFIFOLock()
        self._thread = trio.CapacityLimiter(1)
        self._clock, self._busy_since = trio.lowlevel.current_clock().current_time, math.inf
        self._ahead: list[Block] = []
        self._results: dict[int, tuple[bytes, ...]] = {}
        self._proven: dict[int, BlockResults] = {}
        self.proofs = driver.receipts.proofs[True]
        self._heights = SharedWaits[int, int](lambda _: None, lambda _: None)
        self._idle = trio.lowlevel.ParkingLot()
        self._replies = SharedWaits[bytes, tuple[int, Reply]](
            lambda _: self._idle.unpark(), lambda _: None
        )
        self._log = RateLimitedLog("qofab")
        driver.runner.attach(self.executor)
        driver.on_wrong_outcome, driver.more_troubles = self._caught, self._troubles

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._answer_queries)
                try:
                    await self.executor.run(
                        self._driver.runner.replica.statistics().snapshot_height
                    )
                except ApplicationError as error:
                    self._stop(error)
                    await trio.sleep_forever()
        finally:
            self._heights.close()
            self._replies.close()

    def _caught(self, effect: WrongOutcome) -> None:
        other = "that of " + ", ".join(f"node {node}" for node in effect.nodes)
        message = f"the application's outcome of height {effect.height} differs from "
        self._stop(ApplicationError(message + (other if effect.nodes else _CHANGED), effect.height))

    def _troubles(self) -> Iterator[Trouble]:
        node, height = self._driver.runner.name, self.executor.height
        lag = self._driver.store.blocks.height - height
        if failure := self.executor.failure:
            yield Trouble("application", f"{node} has stopped executing: {failure}")
        elif (waited := self._clock() - self._busy_since) > _STUCK_SECONDS:
            message = (
                f"{node} has waited {waited:.0f} s for a call of its application: does it hang?"
            )
            yield Trouble("executing", message, f"the application of {node} goes on")
        elif lag > 8 * UNEXECUTED_BLOCKS:
            message = f"the application of {node} is {lag} blocks behind"
            yield Trouble("executing", message, f"the application of {node} has caught up")
        elif lag < 0:
            message = f"the application of {node} has height {height}, and waits for {-lag} blocks"
            yield Trouble("executing", f"{message}: is its disk that of this chain?")

    async def wait_executed(self, height: int) -> int:
        if self.executor.failure or self.executor.height >= height:
            await trio.lowlevel.checkpoint()
            self._check()
            return self.executor.height
        return await self._heights.wait(height)

    async def block_results(self, height: int) -> BlockResults:
        """An application that has raised still proves its earlier results, and a wrong one none."""
        failure = self.executor.failure
        if failure and (height >= failure.height or not failure.__cause__):
            self._check()
        signed = (await self.proofs.receipts(height)).signed
        if (known := self._proven.get(height)) is None or known.signed is not signed:
            if (results := self._results.get(height)) is None:
                read = self._driver.store.query
                results = await read(lambda store: stored_results(Journal(store), height))
            known = BlockResults(signed, results)
            keep_latest(self._proven, height, known, RECENT_DELIVERIES)
        return known

    async def answer(self, request: bytes, challenge: bytes, after: int) -> SignedAnswer:
        """From a state that has all the blocks which the node had when it was asked."""
        driver, replica = self._driver, self._driver.runner.replica
        while not (driver.store.closed or (driver.runner.store_is_trusted and replica.may_answer)):
            self._check()
            await trio.sleep(_RETRY_SECONDS)
        await self.wait_executed(max(after, driver.store.blocks.height))
        height, reply = await self._replies.wait(request)
        self._check()
        unsigned = SignedAnswer(0, height, challenge, sha256(request).digest(), *reply)
        return replica.sign_answer(unsigned) or await self.answer(request, challenge, after)

    async def _answer_queries(self) -> None:
        """Those that wait share one turn, and a pause keeps them all to their share of the time."""
        earned_at = -math.inf
        while True:
            while not self._replies.open:
                await self._idle.park()
            await trio.sleep(max(earned_at - time.monotonic(), 0))
            async with self.turn:
                if self.executor.failure:
                    return
                requests, began = list(self._replies.open), time.monotonic()
                replies = await self.call(partial(self.executor.reply, requests, time.monotonic))
                cost = (time.monotonic() - began) / QUERY_SHARE
                earned_at = max(earned_at, began - _BURST_SECONDS) + cost
                for request, reply in zip(requests, replies, strict=False):
                    self._replies.answer(request, (self.executor.height, reply))

    def _stop(self, error: ApplicationError) -> None:
        if not self.executor.failure:
            self.executor.fail(error)
            template = "%s has stopped executing, and goes on ordering: %s"
            _logger.error(template, self._driver.runner.name, error, exc_info=error.__cause__)
        for height in list(self.proofs.waits.open):
            if height >= error.height or not error.__cause__:
                self.proofs.waits.fail(height, self._error)
        for height in list(self._heights.open):
            self._heights.fail(height, self._error)
        for request in list(self._replies.open):
            self._replies.fail(request, self._error)
        self._driver.wake()

    def _error(self) -> ApplicationError:
        assert self.executor.failure
        return ApplicationError(str(self.executor.failure), self.executor.failure.height)

    def _check(self) -> None:
        if self.executor.failure:
            raise self._error()

    # What the executor asks of its backend.

    async def call(self, method: Callable[[], T]) -> T:
        self._busy_since = self._clock()
        try:
            return await on_a_thread(method, self._thread)
        finally:
            self._busy_since = math.inf

    async def block(self, height: int) -> Block:
        if not self._ahead or self._ahead[0].height != height:
            self._ahead = await self._driver.store.blocks.read_from(height, RECENT_DELIVERIES)
        if not self._ahead:
            await trio.sleep_forever()  # The node is closing.
        return self._ahead.pop(0)

    async def snapshot(self, above: int) -> Snapshot:
        try:
            return await self._snapshots.fetch()
        except QofabError as error:
            if not isinstance(error.__cause__, OSError):
                raise
            raise ApplicationError("its snapshot cannot be copied", above + 1) from error

    async def record(self, event: Executed, *, wait: bool) -> None:
        if event.outcome:
            keep_latest(self._results, event.height, event.outcome.results, RECENT_DELIVERIES)
        if wait:
            await self._ask(HostCall(event), "execute")
        else:
            self._driver.feed(event)
        if successor := self._driver.runner.successor_to_approve(event):
            check = partial(self._driver.check_transport, successor)
            try:
                await self._ask(HostCall(Approve(successor), check), "approve")
            except QofabError as error:
                self._log.warning("the application's successor is not approved: %s", error)

    async def save(self, height: int, data: bytes | Readable) -> None:
        await self._snapshots.save(height, data)
        if self._keep_heights is not None:
            await self._snapshots.prune(height + 1 - self._keep_heights)

    def moved(self) -> None:
        for height in [each for each in self._heights.open if each <= self.executor.height]:
            self._heights.answer(height, self.executor.height)
        self._driver.wake()
