"""Clients in a process of their own, which reach the nodes through their gateways.

They share one `qofab.client.Client`, as the customers of one front end would. A payload is done
once the proof of its block is verified. Loopback would give all nodes one and the same receive
order, which is too easy, so each node lets bursts overtake each other as with clients inside it.
"""

import copy
import time
from itertools import chain, count
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

import numpy as np
import trio

from qofab._base.limits import MIB
from qofab._bench.clients import most_late, payloads_of
from qofab._bench.plan import Plan
from qofab._bench.report import Histogram, Mark, Report, mark, run_child, wait_for_start
from qofab._system.files import load_cluster
from qofab.client import Client, open_client
from qofab.gateway import serve_gateway
from qofab.node import Node

_BYTES_UNDER_WAY = 64 * MIB


async def start_gateway(plan: Plan, number: int, node: Node, nursery: trio.Nursery) -> str:
    random, late = Random(number).random, most_late(plan)

    async def submit(*payloads: bytes) -> None:
        starts = list(range(0, len(payloads), plan.burst))
        starts.sort(key=lambda start: start / plan.burst + late * random())
        await node.submit(*chain(*[payloads[start : start + plan.burst] for start in starts]))

    jostled = copy.copy(node)
    jostled.submit = submit  # type: ignore[method-assign]
    url: str = await nursery.start(serve_gateway, jostled, "127.0.0.1:0")
    return url


def main(plan: Plan, folder: Path, pipe: Connection) -> None:
    async def run() -> None:
        cluster = load_cluster(folder / "cluster.toml")
        start = await wait_for_start(pipe)
        async with open_client(cluster, start.gateways) as client, trio.open_nursery() as nursery:
            nursery.start_soon(_Load(plan, client, pipe).run, nursery)
            await trio.lowlevel.wait_readable(pipe.fileno())
            nursery.cancel_scope.cancel()

    run_child(run, pipe)


class _Load:
    """One call holds a burst from each client. At a fixed rate it holds those that are due."""

    def __init__(self, plan: Plan, client: Client, pipe: Connection) -> None:
        self._plan = plan
        self._client = client
        self._pipe = pipe
        self._start = time.monotonic()
        self._bursts_a_call = max(min(plan.clients, MIB // (plan.burst * plan.size)), 1)
        if plan.rate:
            due = round(plan.gather * plan.rate / plan.burst)
            self._bursts_a_call = max(min(due, self._bursts_a_call), 1)
        window = min(plan.window, _BYTES_UNDER_WAY // plan.size)
        self._calls = max(round(window / (self._bursts_a_call * plan.burst)), 1)
        self._numbers = count(0, self._bursts_a_call)
        self._done = 0
        self._first: Mark | None = None
        self._reported = False
        self._histogram = Histogram()

    async def run(self, nursery: trio.Nursery) -> None:
        for _ in range(self._calls):
            nursery.start_soon(self._keep_calling)

    async def _keep_calling(self) -> None:
        plan = self._plan
        for first in self._numbers:
            bursts = range(first, first + self._bursts_a_call)
            sent = np.full(len(bursts), time.monotonic())
            if plan.rate:
                sent = self._start + np.array(bursts) * plan.burst / plan.rate
                await trio.sleep(max(sent[-1] - time.monotonic(), 0))
            receipts = await self._client.submit_many(payloads_of(plan, bursts))
            self._done += len(receipts)
            if self._first:
                self._histogram.add(time.monotonic() - sent)
            self._measure()

    def _measure(self) -> None:
        plan, now = self._plan, time.monotonic()
        if self._first is None:
            if now >= self._start + plan.warm_up and self._done >= plan.skip:
                self._first = mark(self._done)
            return
        over = now >= self._first.time + plan.seconds and self._done >= plan.payloads
        if over and not self._reported:
            self._reported = True
            last = mark(self._done)
            self._pipe.send(Report(self._first, last, 0, self._histogram.counts, {}, []))
