"""One node of a run, in a process of its own."""

import resource
import signal
import sys
import time
from collections import deque
from contextlib import ExitStack
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import trio
from numpy.typing import NDArray

from qofab._bench.baseline import leave_out_fairness
from qofab._bench.clients import Clients, payloads_of
from qofab._bench.plan import Plan
from qofab._bench.unit import verification_seconds
from qofab._system.files import load_cluster, load_key
from qofab.errors import QofabError
from qofab.node import Node, open_node
from qofab.storage import SqliteStore
from qofab.transports._choice import make_transport

LATENCY_BINS = 1e-5 * 1.01 ** np.arange(2100)
"""The upper edges, in seconds, of a histogram that is good to one percent."""

_SAMPLE_INTERVAL = 0.2
_ORDER_KEPT = 20_000
_DIGESTS = 20_000


@attrs.frozen
class Mark:
    time: float
    cpu: float
    payloads: int
    rounds: int
    bytes_sent: int
    resident: int
    """The peak of resident memory so far, in bytes."""


@attrs.frozen
class Report:
    first: Mark
    last: Mark
    verification: float
    """The mean of samples taken throughout the measurement."""
    latencies: NDArray[np.int64]
    digests: dict[int, bytes]
    receive_order: list[bytes]
    """A stretch from the start of the measurement."""


def main(plan: Plan, folder: Path, number: int, stamps: Any, pipe: Connection) -> None:
    """Says that it is ready, hears when to start, and reports. It ends when the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        try:
            trio.run(_Process(plan, number, stamps, pipe).run, folder)
        except QofabError as error:
            pipe.send(error)
    except* (EOFError, ConnectionError):
        pass  # The pipe has closed early: the run was stopped, or another node has failed.


class _Process:
    def __init__(self, plan: Plan, number: int, stamps: Any, pipe: Connection) -> None:
        self._plan = plan
        self._number = number
        self._stamps = stamps
        self._pipe = pipe
        self._first: Mark | None = None
        self._receive_order: list[bytes] = []

    async def run(self, folder: Path) -> None:
        plan, name = self._plan, folder / f"node{self._number}"
        cluster, key = load_cluster(folder / "cluster.toml"), load_key(f"{name}.key")
        transport = make_transport(plan.transport, cluster, key, None)
        with ExitStack() as stack:
            store = (
                stack.enter_context(SqliteStore(f"{name}.db")) if plan.store == "sqlite" else None
            )
            async with open_node(cluster, key, transport, store, on_list=self._listed) as node:
                if not plan.fair:
                    leave_out_fairness(node)
                self._pipe.send(None)
                await trio.lowlevel.wait_readable(self._pipe.fileno())
                start = self._pipe.recv()
                await trio.sleep(max(start - time.monotonic(), 0))
                clients = Clients(plan, self._number, start, self._stamps)
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(clients.run, node)
                    nursery.start_soon(self._measure, node, clients, start)
                    await trio.lowlevel.wait_readable(self._pipe.fileno())
                    nursery.cancel_scope.cancel()

    def _listed(self, ids: tuple[bytes, ...]) -> None:
        if self._first and len(self._receive_order) < _ORDER_KEPT:
            self._receive_order += ids

    async def _measure(self, node: Node, clients: Clients, start: float) -> None:
        plan, count = self._plan, 0
        histogram = np.zeros(len(LATENCY_BINS) + 1, np.int64)
        digests: deque[tuple[int, bytes]] = deque(maxlen=_DIGESTS)
        deliveries, samples = node.deliveries(), list[float]()
        async for delivery in deliveries:
            latencies, now = clients.delivered(delivery.payloads), time.monotonic()
            count += len(latencies)
            digests.append((delivery.height, delivery.digest))
            if self._first is None:
                if now >= start + plan.warm_up and count >= plan.skip:
                    self._first = _mark(node, count)
                continue
            if now >= self._first.time + len(samples) * _SAMPLE_INTERVAL:
                samples.append(verification_seconds(5))
            np.add.at(histogram, np.searchsorted(LATENCY_BINS, latencies), 1)
            if now >= self._first.time + plan.seconds and count >= plan.payloads:
                last = _mark(node, count)
                await node.submit(payloads_of(plan, [0])[0])  # It must not be delivered again.
                unit, order = sum(samples) / len(samples), self._receive_order
                report = Report(self._first, last, unit, histogram, dict(digests), order)
                await trio.to_thread.run_sync(self._pipe.send, report)
                break
        async for delivery in deliveries:  # The others may still be measuring.
            clients.delivered(delivery.payloads)


def _mark(node: Node, payloads: int) -> Mark:
    statistics = node.statistics()
    sent = sum(peer.bytes_sent for peer in statistics.peers)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return Mark(time.monotonic(), time.process_time(), payloads, statistics.round, sent, peak)
