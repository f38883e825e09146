"""One node of a run, in a process of its own."""

from collections import deque
from contextlib import nullcontext
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import mean
from typing import Any

import attrs
import trio

from qofab._base.ids import Numbered
from qofab._bench.clients import Clients
from qofab._bench.measure import Meter, run_child, verification_seconds, wait_for_start
from qofab._bench.plan import Plan
from qofab._host.application import Application
from qofab._system.files import load_cluster, load_key
from qofab.events import Block, Outcome
from qofab.node import Node, open_node
from qofab.ordering._table import Rule
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports import make_transport

_SAMPLE_INTERVAL = 0.2
_ORDER_KEPT = 20_000
_DIGESTS = 20_000


def main(plan: Plan, folder: Path, number: int, stamps: Any, pipe: Connection) -> None:
    run_child(lambda: _MeasuredNode(plan, number, stamps, pipe).run(folder), pipe)


class _NoWork(Application):
    def execute(self, block: Block) -> Outcome:
        return Outcome([b"done"] * len(block.delivery.payloads), block.delivery.digest)


class _MeasuredNode:
    def __init__(self, plan: Plan, number: int, stamps: Any, pipe: Connection) -> None:
        self._plan = plan
        self._number = number
        self._stamps = stamps
        self._pipe = pipe
        self._meter: Meter | None = None
        self._receive_order: list[bytes] = []
        self._samples: list[float] = []

    async def run(self, folder: Path) -> None:
        plan, name = self._plan, folder / f"node{self._number}"
        cluster, key = load_cluster(folder / "cluster.toml"), load_key(f"{name}.key")
        transport = make_transport(plan.transport, cluster, key, None)
        on_disk = plan.store == "sqlite"
        with SqliteStore(f"{name}.db") if on_disk else nullcontext(MemoryStore()) as store:
            async with open_node(
                cluster,
                key,
                transport,
                store,
                app=_NoWork() if plan.results else None,
                on_list=self._listed,
                opening_threads=plan.opening_threads,
            ) as node:
                if not plan.fair:
                    leave_out_fairness(node)
                await self._serve(node, folder)

    async def _serve(self, node: Node, folder: Path) -> None:
        plan, address, clients = self._plan, None, None
        async with trio.open_nursery() as nursery:
            if plan.gateways:
                from qofab._bench.outside import start_gateway

                address = await start_gateway(plan, self._number, node, nursery)
            start, _ = await wait_for_start(self._pipe, address)
            self._meter = Meter(plan, start, node)
            if not plan.gateways:
                clients = Clients(plan, self._number, start, self._stamps, folder)
                nursery.start_soon(clients.run, node)
            nursery.start_soon(self._time_the_unit)
            nursery.start_soon(self._measure, node, self._meter, clients)
            await trio.lowlevel.wait_readable(self._pipe.fileno())
            nursery.cancel_scope.cancel()

    async def _time_the_unit(self) -> None:
        while True:
            await trio.sleep(_SAMPLE_INTERVAL)
            if self._meter and self._meter.first:
                self._samples.append(verification_seconds(5))

    def _listed(self, ids: tuple[bytes, ...]) -> None:
        if self._meter and self._meter.first and len(self._receive_order) < _ORDER_KEPT:
            self._receive_order += ids

    async def _measure(self, node: Node, meter: Meter, clients: Clients | None) -> None:
        digests: deque[tuple[int, bytes]] = deque(maxlen=_DIGESTS)
        blocks = node.blocks()
        async for block in blocks:
            latencies = clients.delivered(block.payloads) if clients else None
            digests.append((block.height, block.delivery.digest))
            if report := meter.count(len(block.payloads), latencies):
                if clients:
                    await node.submit(clients.payloads([0])[0])  # It must not be delivered again.
                unit, order = mean(self._samples or [verification_seconds(5)]), self._receive_order
                report = attrs.evolve(
                    report, verification=unit, digests=dict(digests), receive_order=order
                )
                await trio.to_thread.run_sync(self._pipe.send, report)
                break
        if clients:
            async for block in blocks:  # The others may still be measuring.
                clients.delivered(block.payloads)


class _AsListed(Rule):
    """Delivers the entries of a cut list by list, without comparing the lists."""

    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        ids = entries.compact().ids.tolist()
        return ids, [len(ids)] if ids else []


def leave_out_fairness(node: Node) -> None:
    if parts := node._driver.runner.replica._parts:
        parts.ledger.sequencer.rule = _AsListed(n=0, f=0, kappa=0, lists=[], owed=[])
