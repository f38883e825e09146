"""Clients in a process of their own, which reach the nodes through their gateways.

They share one `qofab.client.Client`, as the customers of one front end would. A payload is done
once the proof of its block is verified. Loopback would give all nodes one and the same receive
order, which is too easy, so each node lets bursts overtake each other as with clients inside it.
Or they are separate wallets, each of which calls all gateways. Either way they seal as they go.
"""

import copy
import os
import time
from contextlib import AsyncExitStack
from functools import partial
from itertools import chain, count
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

import numpy as np
import trio
from numpy.typing import NDArray

from qofab._base.limits import MIB
from qofab._bench.clients import most_late, payloads_of
from qofab._bench.measure import Meter, run_child, wait_for_start
from qofab._bench.plan import Plan
from qofab._bench.wallets import WAYS
from qofab._proofs.receipt import verify_receipt
from qofab._system.files import load_cluster
from qofab.client import Client, open_client
from qofab.cluster import Cluster
from qofab.errors import QofabError
from qofab.gateway import GatewayLimits, serve_gateway
from qofab.node import Node
from qofab.sealing._seal import seal

_BYTES_UNDER_WAY = 64 * MIB

_LIMITS = GatewayLimits(
    client_connections=GatewayLimits().connections,
    client_request_rate=10**6,
    request_rate=10**6,
    client_byte_rate=GatewayLimits().byte_rate,
)
"""One address stands for many clients, and the run is to find how many requests a node serves."""


async def start_gateway(plan: Plan, number: int, node: Node, nursery: trio.Nursery) -> str:
    random, late = Random(number).random, most_late(plan)

    async def submit(*payloads: bytes) -> None:
        starts = list(range(0, len(payloads), plan.burst))
        starts.sort(key=lambda start: start / plan.burst + late * random())
        await node.submit(*chain(*[payloads[start : start + plan.burst] for start in starts]))

    served = copy.copy(node)
    if not plan.wallets:
        served.submit = submit  # type: ignore[method-assign]
    url: str = await nursery.start(partial(serve_gateway, limits=_LIMITS), served, "127.0.0.1:0")
    return url


def main(plan: Plan, folder: Path, pipe: Connection) -> None:
    os.environ["no_proxy"] = "127.0.0.1"

    async def run() -> None:
        cluster = load_cluster(folder / "cluster.toml")
        _, gateways = await wait_for_start(pipe)
        load = _Load(plan, pipe)
        async with AsyncExitStack() as stack:
            if plan.wallets:
                tasks, job = plan.wallets, partial(load.be_wallets, cluster, gateways)
            else:
                client = await stack.enter_async_context(
                    open_client(cluster, gateways, secret=os.urandom(32))
                )
                tasks, job = load.calls, partial(load.keep_calling, client)
            nursery = await stack.enter_async_context(trio.open_nursery())
            for _ in range(tasks):
                nursery.start_soon(job)
            await trio.lowlevel.wait_readable(pipe.fileno())
            nursery.cancel_scope.cancel()

    run_child(run, pipe)


class _Load:
    """One call holds a burst from each client. At a fixed rate it holds those that are due."""

    def __init__(self, plan: Plan, pipe: Connection) -> None:
        self._plan = plan
        self._pipe = pipe
        self._start = time.monotonic()
        self._bursts_a_call = max(min(plan.clients, MIB // (plan.burst * plan.size)), 1)
        if plan.rate:
            due = round(plan.gather * plan.rate / plan.burst)
            self._bursts_a_call = max(min(due, self._bursts_a_call), 1)
        window = min(plan.window, _BYTES_UNDER_WAY // plan.size)
        self.calls = max(round(window / (self._bursts_a_call * plan.burst)), 1)
        self._numbers = count(0, self._bursts_a_call)
        self._meter = Meter(plan, self._start)
        self._reported = False

    async def be_wallets(self, cluster: Cluster, gateways: list[str]) -> None:
        """One after another. A wallet is done when all gateways have answered."""

        async def call(gateway: str) -> None:
            receipts.append(await WAYS[self._plan.over](int(gateway.rpartition(":")[2]), payload))

        for number in self._numbers:
            sent, payload = time.monotonic(), number.to_bytes(self._plan.size, "little")
            payload = seal(cluster, payload) if self._plan.sealed else payload
            receipts: list[bytes] = []
            try:
                async with trio.open_nursery() as calls:
                    for gateway in gateways:
                        calls.start_soon(call, gateway)
            except* Exception:
                if not self._reported:  # After that, the nodes may stop first.
                    raise
                await trio.sleep_forever()
            if not verify_receipt(cluster, payload, receipts[0]):
                raise QofabError("a wallet got a receipt that does not verify")
            self._count(1, np.array([sent]))

    async def keep_calling(self, client: Client) -> None:
        plan = self._plan
        for first in self._numbers:
            bursts = range(first, first + self._bursts_a_call)
            sent = np.full(len(bursts), time.monotonic())
            if plan.rate:
                sent = self._start + np.array(bursts) * plan.burst / plan.rate
                await trio.sleep(max(sent[-1] - time.monotonic(), 0))
            call = client.execute_many if plan.results else client.submit_many
            self._count(len(await call(payloads_of(plan, bursts), seal=plan.sealed)), sent)

    def _count(self, payloads: int, sent: NDArray[np.float64]) -> None:
        if not self._reported and (report := self._meter.count(payloads, time.monotonic() - sent)):
            self._reported = True
            self._pipe.send(report)
