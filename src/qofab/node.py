"""A replica with a transport, a store and a clock, under trio. `_driver` does the work."""

import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from inspect import iscoroutinefunction
from typing import NoReturn

import trio

from qofab._base.ids import ids_of
from qofab._base.limits import QUERY_BYTES
from qofab._base.settings import Settings
from qofab._driver import control
from qofab._driver.application import RunningApplication
from qofab._driver.blocks import BlockIterator
from qofab._driver.loop import Driver
from qofab._driver.opening_threads import OpeningThreads
from qofab._driver.snapshots import SnapshotCalls
from qofab._driver.store import SharedStore, raise_closed
from qofab._host.application import Application, Readable
from qofab._host.executor import check_application, own_admit
from qofab._host.health import Health, Reports
from qofab._host.judges import make_judge
from qofab._host.runner import HostCall, Runner
from qofab._host.submissions import Submissions, refusal_error
from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Rules
from qofab._kernel.misuse import check_ids, check_payloads
from qofab._kernel.statistics import Approval, Statistics
from qofab._proofs.attestation import CHALLENGE_SIZE
from qofab._proofs.closing import Closing
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab._proofs.result import BlockResults, Result
from qofab._sync.reader import Snapshot, served_part
from qofab._system.errors import ungrouped
from qofab.bcch._intake import screen
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ApplicationError, RefusedError, UsageError
from qofab.events import Approve, Block, Fault, Refused, Withdraw
from qofab.replica import Replica
from qofab.sealing._envelope import committee_of
from qofab.storage import MemoryStore, SqliteStore, Store, check_height
from qofab.transports import Transport
from qofab.transports.memory import _MemoryTransport
from qofab.vbc import HostConsensus

__all__ = ["Node", "open_node"]


class Node:
    """A running node, from `open_node`. Any number of tasks may use it at once."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._snapshots = SnapshotCalls(driver.store, self._ask)
        self._app: RunningApplication | None = None

    async def submit(self, *payloads: bytes) -> None:
        """Return once the payloads are stored, and so will be delivered.

        It waits while the node is full, and after a start until peers have vouched for its store.
        Raises `RefusedError` for those that the node does not take, having taken the others.
        If the call is cancelled some may have been taken; submitting them again is harmless.
        """
        check_payloads(payloads)
        refusals = screen(self.cluster, committee_of(self.cluster), payloads)
        refused = {payload: each for each in refusals for payload in each.payloads}
        if rest := tuple(each for each in payloads if each not in refused) if refused else payloads:
            refused |= await self._hand_in(rest)
        else:
            await trio.lowlevel.checkpoint()
        if refused := await self._driver.receipts.undelivered(refused):
            raise refusal_error(self.cluster, {p: refused[p] for p in payloads if p in refused})

    @property
    def cluster(self) -> Cluster:
        """The cluster in force."""
        return self._driver.cluster

    async def approve(self, successor: Cluster, *, coin_share: bytes | None = None) -> None:
        """Return once the approval is stored. It takes effect when a quorum has approved too.

        If the successor is unsafe, stale or of another chain, or this node could not follow it,
        the error says why and nothing changes. Approving the cluster in force does nothing.
        Under consensus "async", `coin_share` is this node's share from `deal_coin`.
        """
        event = Approve(successor, coin_share=coin_share)
        await self._ask(HostCall(event, lambda: self._driver.check_transport(successor)), "approve")

    async def withdraw(self, successor: Cluster) -> None:
        """Take an approval back. Raises `ConfigError` if a quorum is known to have approved."""
        await self._ask(HostCall(Withdraw(successor)), "withdraw")

    def approvals(self) -> tuple[Approval, ...]:
        """Who approves which successor, as far as this node has heard."""
        return self._driver.runner.replica.approvals()

    async def wait_retired(self) -> None:
        """Wait until a change has removed this node, and it may be stopped."""
        await self._driver.retired.wait()
        if self._driver.store.closed:
            await self._raise_closed("wait_retired")

    def room(self) -> int:
        """How many more payloads `submit` would take without waiting, if their bytes fit too."""
        return self._driver.runner.room()

    async def wait_level(self) -> int:
        """Wait until this node has delivered all that n - f - 1 peers have decided by now.

        Returns its height then. An application that has applied this height is up to date.
        """
        runner, done = self._driver.runner, trio.Event()
        runner.check_level(done.set)
        try:
            if not runner.replica.has_left:
                await self._wait(done)
        finally:
            runner.level_waiters.pop(done.set, None)
        if self._driver.store.closed:
            await self._raise_closed("wait_level")
        if runner.replica.has_left:
            raise UsageError("a change has removed this node, so it cannot be level: ask a member")
        return self.statistics().height

    def blocks(self, start: int = 1) -> AsyncIterator[Block]:
        """The blocks from height `start`: stored ones, then live ones until the node closes."""
        check_height(start)
        self._driver.reports.check_start(start, self.statistics().height)
        return BlockIterator(self._driver.store.blocks, start)

    async def receipt(self, payload: bytes) -> Receipt:
        """Wait until `payload` is in a block, and prove its place. Give a sealed one's envelope.

        A repeat gets the receipt of the first copy. This does not submit the payload. It needs f
        other nodes, who sign the block's header.
        """
        check_payloads([payload])
        limit, [id] = self.cluster.limits.max_payload, ids_of([payload])
        if len(payload) > limit and not (self.cluster.generation and await self.heights([id])):
            cause = f"too large: {len(payload)} bytes, and the limit is {limit}"
            raise RefusedError(f"the payload can never be delivered. It is {cause}", (payload,))
        return await self._driver.receipts.first_copy(id)

    async def receipt_by_id(self, id: bytes) -> Receipt:
        """`receipt`, for the payload or envelope with this SHA-256, or the envelope of a signer.

        A payload is found by its own hash also if it came sealed. An envelope that is a repeat
        gets a receipt that says so, since its id does not tell what the first copy must hold.
        """
        check_ids([id])
        return await self._driver.receipts.receipt(id)

    async def block_receipts(self, height: int) -> BlockReceipts:
        """Wait for the block at `height`, and give the receipts of all its payloads."""
        check_height(height, "height")
        return await self._driver.receipts.block_receipts(height)

    async def proven_block(self, height: int) -> ProvenBlock:
        """Wait for the block at `height`, and give it in a form that anyone can verify."""
        check_height(height, "height")
        return await self._driver.receipts.proven_block(height)

    async def changes(self, since: int = 0) -> list[Closing]:
        """The closing certificates that led from generation `since` to the cluster in force."""
        if type(since) is not int or since < 0:
            raise UsageError(f"since must be a generation, a whole number from 0, not {since!r}")
        return await self._driver.receipts.changes(since, self.cluster.generation)

    async def attest(self, challenge: bytes, *, gather: bool = False) -> bytes:
        """Sign a client's 32 random bytes, to show that the cluster in force is still in force.

        It waits while the cluster changes. With `gather`, it waits until n - f members have signed.
        """
        if type(challenge) is not bytes or len(challenge) != CHALLENGE_SIZE:
            raise UsageError(f"a challenge must be {CHALLENGE_SIZE} bytes")
        return await self._driver.attestations[bool(gather)].waits.wait(challenge)

    async def result(self, payload: bytes) -> Result:
        """`receipt`, with what the application has made of the payload, once it is executed."""
        app, receipt = self._application(), await self.receipt(payload)
        return (await app.block_results(receipt.height)).result(receipt)

    async def block_results(self, height: int) -> BlockResults:
        """Wait until the block at `height` is executed, and prove all its results."""
        check_height(height, "height")
        return await self._application().block_results(height)

    async def wait_executed(self, height: int) -> int:
        """Wait until the application has committed `height`, and give the height that it has.

        This and the other calls for the application raise `ApplicationError` once it has stopped.
        """
        if height != 0:
            check_height(height, "height")
        return await self._application().wait_executed(height)

    async def answer(self, request: bytes, challenge: bytes, *, after: int = 0) -> bytes:
        """This member's signed answer to a client's query, from a state of `after` or later."""
        check_payloads([request, challenge])
        if len(request) > QUERY_BYTES or len(challenge) != CHALLENGE_SIZE:
            sizes = f"up to {QUERY_BYTES} bytes, and a challenge {CHALLENGE_SIZE}"
            raise UsageError(f"a request has {sizes}")
        return bytes(await self._application().answer(request, challenge, after))

    async def snapshot_part(self, height: int, index: int | None) -> bytes | None:
        """For full nodes: the proof of a snapshot above `height`, or a piece of that at `height`.

        None if the node has none such yet, and `PrunedError` if a later one has replaced it.
        """
        return await self._driver.store.query(partial(served_part, height, index))

    async def heights(self, ids: Sequence[bytes], *, opened: bool = False) -> dict[bytes, int]:
        """The height of each id that is delivered by now. A payload's id is its SHA-256.

        With `opened`, it also finds what envelopes held, and their signers.
        """
        check_ids(ids)
        return await self._driver.receipts.heights(ids, opened=opened)

    async def save_snapshot(self, height: int, data: bytes | Readable) -> None:
        """Store the application's state after the block at `height`, which ends an epoch.

        `data` is bytes or a binary file, and must be the same on every node.
        """
        await self._snapshots.save(height, data)

    async def prune(self, height: int) -> None:
        """Say that the application needs nothing below `height`. It returns once that is stored.

        The node then drops whole epochs, up to the newest snapshot that a quorum holds.
        """
        await self._snapshots.prune(height)

    async def fetch_snapshot(self) -> Snapshot:
        """After a `PrunedError`, wait for a snapshot from which `blocks` can go on.

        If it lies ahead of this node, the node skips to it and drops all its earlier history.
        """
        return await self._snapshots.fetch()

    def statistics(self) -> Statistics:
        return self._driver.runner.replica.statistics()

    def health(self) -> Health:
        """Whether this node can serve clients now, and if not, why."""
        return self._driver.monitor.health(live=not self._driver.store.closed)

    def _application(self) -> RunningApplication:
        if self._app is None:
            raise ApplicationError("this node runs no application: open it with app=")
        return self._app

    async def _hand_in(self, payloads: tuple[bytes, ...]) -> dict[bytes, Refused]:
        runner, done = self._driver.runner, trio.Event()
        submissions = runner.submissions
        submission = submissions.add(payloads)
        submission.on_done = done.set
        try:
            await self._wait(done)
        finally:
            submissions.remove(submission)
        if submission.waiting:
            await self._raise_closed("submit")
        if not runner.store_is_trusted and not submission.refused.keys() >= set(payloads):
            done = trio.Event()
            runner.probation_waiters[done.set] = None
            try:
                await self._wait(done)
            finally:
                runner.probation_waiters.pop(done.set, None)
            if not runner.store_is_trusted:
                await self._raise_closed("submit")
        return submission.refused

    async def _ask(self, request: HostCall, method: str) -> None:
        done = trio.Event()
        request.on_done = done.set
        self._driver.runner.requests.append(request)
        await self._wait(done)
        if request.error:
            raise request.error
        if not request.stored:
            await self._raise_closed(method)

    async def _wait(self, done: trio.Event) -> None:
        if not self._driver.store.closed:
            self._driver.wake()
            await done.wait()

    async def _raise_closed(self, method: str) -> NoReturn:
        await raise_closed(f"the node is closed: {method}")


@asynccontextmanager
async def open_node(
    cluster: Cluster,
    key: NodeKey,
    transport: Transport,
    store: Store | None = None,
    *,
    app: Application | None = None,
    keep_heights: int | None = None,
    validate: Rules = None,
    settings: Settings | None = None,
    consensus: HostConsensus | None = None,
    on_list: Callable[[tuple[bytes, ...]], object] | None = None,
    on_fault: Callable[[Fault], object] | None = None,
    admit: Callable[[bytes], bool] | None = None,
    allow_sealed: bool = False,
    validate_threads: int = 0,
    opening_threads: int | None = None,
    clock: Callable[[], float] | None = None,
) -> AsyncIterator[Node]:
    """Run a node for the length of the block. It opens and closes the transport, not the store.

    Only a node on a `MemoryNetwork` may go without a `store`.
    With `app`, the node executes each block, and saves, fetches and restores its snapshots. With
    `keep_heights` it also prunes the epochs that lie before so many heights.
    `consensus` is for a cluster with consensus "host". `on_list` gets the ids of each `Listed`
    effect, and `on_fault` each `Fault`. `admit` is this node's own policy for the valid payloads
    that are submitted to it. `validate` cannot see inside an envelope, so a node that has one
    refuses envelopes, unless `allow_sealed` says that the host checks their contents when it
    executes. With `validate_threads`, `validate` runs on so many threads. Envelopes are opened
    on spare cores, unless `opening_threads` gives a number of threads.
    `clock` replaces `time.time` in a cluster with timestamps.
    If the node fails, the block is cancelled and the error is raised.
    """
    if not trio.lowlevel.in_trio_task():
        raise UsageError("qofab.open_node runs under trio: under asyncio, use qofab.aio.open_node")
    me = Epoch.of(cluster, key, settings).me
    now = trio.lowlevel.current_clock().current_time  # It can be read from outside a task too.
    if isinstance(transport, type) or not (
        hasattr(transport, "run") and hasattr(transport, "send")
    ):
        raise UsageError(f"transport must be like TcpTransport(cluster, key), not {transport!r}")
    if store is None and not isinstance(transport, _MemoryTransport):
        raise UsageError(
            "open_node needs a store, such as SqliteStore(path): a node that forgets what it has "
            "signed can fork the chain. For one that will never restart, pass MemoryStore()"
        )
    store = MemoryStore() if store is None else store
    if app is not None or keep_heights is not None:
        check_application(app, keep_heights)
    admit = own_admit(app, admit)
    judge = make_judge(validate, admit, validate_threads, cluster.n, now)
    judge.allow_sealed = bool(allow_sealed)
    # Nodes in memory share a process, and often a clock that does not wait for threads.
    is_in_memory = isinstance(transport, _MemoryTransport)
    threads = OpeningThreads(0 if opening_threads is None and is_in_memory else opening_threads)
    replica = Replica(cluster, key, store, judge, settings=settings, _workers=threads)
    if (consensus is None) == (cluster.consensus == "host"):
        raise UsageError('pass consensus= if, and only if, the cluster\'s consensus is "host"')
    if clock is not None and not callable(clock):
        raise UsageError(f"clock must be a function like time.time, not {clock!r}")
    if on_fault is not None and (not callable(on_fault) or iscoroutinefunction(on_fault)):
        raise UsageError(f"on_fault must be a plain function of a Fault, not {on_fault!r}")
    runner = Runner(cluster, me, replica, judge, Submissions(), now, clock or time.time)
    driver = Driver(
        cluster,
        runner,
        SharedStore(cluster, store),
        Reports(cluster, key),
        transport,
        consensus,
        on_list,
        on_fault,
        trio.CapacityLimiter(max(validate_threads, 1)),
    )
    node = Node(driver)
    if app is not None:
        node._app = RunningApplication(app, keep_heights, driver, node._snapshots, node._ask)
    with ungrouped():
        async with aclosing(driver.store), trio.open_nursery() as nursery:
            await nursery.start(transport.run, driver.receive)
            await nursery.start(driver.run, nursery)
            nursery.start_soon(driver.receipts.find_delivered)
            for each in driver.attestations:
                nursery.start_soon(each.run)
            nursery.start_soon(threads.run, driver.feed)
            if node._app:
                nursery.start_soon(node._app.run)
            if isinstance(store, SqliteStore):
                await nursery.start(control.serve, store._path, key, node)
            yield node
            nursery.cancel_scope.cancel()
