"""A replica with a transport, a store and a clock, under trio. `_host` does the work."""

import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

import trio

from qofab._base.ids import ids_of
from qofab._base.settings import Settings
from qofab._base.statistics import Statistics
from qofab._chain.proven import ProvenBlock
from qofab._chain.receipt import BlockReceipts, Receipt
from qofab._host.driver import Driver
from qofab._host.feed import Follower
from qofab._host.history import History
from qofab._host.runner import Runner
from qofab._host.submissions import Submissions
from qofab._host.watch import Watch, warn_of_a_wrong_curve_key
from qofab._kernel.envelope import committee_of, for_other_committees, is_for_another
from qofab._kernel.misuse import check_ids, check_payloads
from qofab.cluster import Cluster, NodeKey
from qofab.errors import RefusedError, UsageError
from qofab.events import Block, Deliver
from qofab.replica import Replica
from qofab.storage import MemoryStore, Store
from qofab.storage._contract import check_height
from qofab.transports import Transport
from qofab.vbc import HostConsensus

__all__ = ["Node", "open_node"]


class Node:
    """A running node, from `open_node`. Any number of tasks may use it at once."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver

    async def submit(self, *payloads: bytes) -> None:
        """Wait while the node is full; return once the payloads are stored. They will be delivered.

        Raises `RefusedError` for those that the node can never take, having taken the others.
        If the call is cancelled some may have been taken; submitting them again is harmless.
        """
        check_payloads(payloads)
        limit = self._driver.cluster.limits.max_payload
        causes, refused = [], []
        if (largest := max(map(len, payloads), default=0)) > limit:
            causes.append(f"too large: {largest} bytes, and the limit is {limit}")
            refused += [payload for payload in payloads if len(payload) > limit]
            payloads = tuple(payload for payload in payloads if len(payload) <= limit)
        committee = committee_of(self._driver.cluster)
        if foreign := for_other_committees(committee, payloads):
            causes.append("an envelope for another committee: seal it with this cluster's file")
            refused += foreign
            payloads = tuple(each for each in payloads if not is_for_another(committee, each))
        if invalid := await self._store(payloads):
            causes.append("invalid: validate does not accept it")
            refused += invalid
        if refused:
            raise RefusedError(f"a payload is {'; another is '.join(causes)}", tuple(refused))

    def deliveries(self, start: int = 1) -> AsyncIterator[Deliver]:
        """The deliveries from height `start`: stored ones, then live ones until the node closes."""
        check_height(start)
        return Follower(self._driver.history.deliveries, start)

    def blocks(self, start: int = 1) -> AsyncIterator[Block]:
        """Like `deliveries`, with each one's envelopes opened, and its time."""
        check_height(start)
        return Follower(self._driver.history.blocks, start)

    async def receipt(self, payload: bytes) -> Receipt:
        """Wait until `payload` is in a block, and prove its place. Give a sealed one's envelope.

        It does not submit the payload. It needs f other nodes, who sign the block's header.
        """
        check_payloads([payload])
        if len(payload) > (limit := self._driver.cluster.limits.max_payload):
            cause = f"too large: {len(payload)} bytes, and the limit is {limit}"
            raise RefusedError(f"the payload can never be delivered. It is {cause}", (payload,))
        return await self._driver.proofs.receipt(*ids_of([payload]))

    async def receipt_by_id(self, id: bytes) -> Receipt:
        """`receipt`, for the payload or envelope with this SHA-256."""
        check_ids([id])
        return await self._driver.proofs.receipt(id)

    async def block_receipts(self, height: int) -> BlockReceipts:
        """Wait for the block at `height`, and give the receipts of all its payloads."""
        check_height(height, "height")
        return await self._driver.proofs.block_receipts(height)

    async def proven_block(self, height: int) -> ProvenBlock:
        """Wait for the block at `height`, and give it in a form that anyone can verify."""
        check_height(height, "height")
        return await self._driver.proofs.proven_block(height)

    async def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """For those of these ids that are delivered by now, the height of their delivery."""
        check_ids(ids)
        return await self._driver.proofs.heights(ids)

    def statistics(self) -> Statistics:
        return self._driver.runner.replica.statistics()

    async def _store(self, payloads: tuple[bytes, ...]) -> list[bytes]:
        """Returns the invalid ones."""
        driver, done = self._driver, trio.Event()
        if not payloads:
            await trio.lowlevel.checkpoint()
            return []
        submission = driver.runner.submissions.add(payloads)
        submission.on_done = done.set
        try:
            if not driver.history.closed:
                driver.wake()
                await done.wait()
        finally:
            driver.runner.submissions.remove(submission)
        if submission.waiting:
            await trio.lowlevel.checkpoint()  # If the node failed, its own error comes out instead.
            raise UsageError("the node is closed: submit inside `async with open_node(...)`")
        return list(submission.refused)


@asynccontextmanager
async def open_node(
    cluster: Cluster,
    key: NodeKey,
    transport: Transport,
    store: Store | None = None,
    *,
    validate: Callable[[bytes], bool] | None = None,
    settings: Settings | None = None,
    consensus: HostConsensus | None = None,
    on_list: Callable[[tuple[bytes, ...]], object] | None = None,
    clock: Callable[[], float] | None = None,
) -> AsyncIterator[Node]:
    """Run a node for the length of the block. It opens and closes the transport, not the store.

    `consensus` is for a cluster with consensus "host". `on_list` gets the ids of each `Listed`
    effect. `clock` replaces `time.time` in a cluster with timestamps.
    If the node fails, the block is cancelled and the error is raised.
    """
    store = MemoryStore() if store is None else store
    replica = Replica(cluster, key, store, validate, settings=settings)
    if isinstance(transport, type) or not (
        hasattr(transport, "run") and hasattr(transport, "send")
    ):
        raise UsageError(f"transport must be like TcpTransport(cluster, key), not {transport!r}")
    if (consensus is None) == (cluster.consensus == "host"):
        raise UsageError('pass consensus= if, and only if, the cluster\'s consensus is "host"')
    if clock is not None and not callable(clock):
        raise UsageError(f"clock must be a function like time.time, not {clock!r}")
    me = cluster.index(key)
    warn_of_a_wrong_curve_key(cluster, key)
    runner = Runner(cluster, me, replica, Submissions(), trio.current_time, clock or time.time)
    driver = Driver(
        cluster, runner, History(cluster, store), Watch(cluster, me), transport, consensus, on_list
    )
    try:
        async with trio.open_nursery() as nursery:
            await nursery.start(transport.run, driver.receive)
            await nursery.start(driver.run)
            nursery.start_soon(driver.watch.run, replica.statistics)
            nursery.start_soon(driver.proofs.find_delivered)
            nursery.start_soon(driver.proofs.watch)
            yield Node(driver)
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        lone = group.exceptions[0]
    else:
        return
    raise lone
