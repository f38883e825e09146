"""The clients, as one node sees them. They run inside its process, and count in its CPU time.

Clients take turns to send a burst to all nodes. At each node a burst comes late by a random
amount, so that bursts of different clients overtake each other, differently at each node.
"""

import heapq
import time
from collections.abc import Iterator, Sequence
from itertools import chain, count
from pathlib import Path
from random import Random
from struct import Struct
from typing import Any

import numpy as np
import trio
from numpy.typing import NDArray

from qofab._base.limits import MIB
from qofab._bench.plan import Plan
from qofab.cluster import Cluster
from qofab.node import Node
from qofab.sealing._seal import seal

STAMPS = 2**20
"""The nodes share the times at which this many of the latest bursts were sent."""

_ENVELOPES = "envelopes"

_MOST_LATE = 0.002
"""Seconds, at a fixed rate. At full load a burst is late by up to one turn of the clients."""


def payloads_of(plan: Plan, bursts: Sequence[int]) -> list[bytes]:
    """Each payload starts with its number."""
    pack, count = Struct(f"<q{plan.size - 8}x").pack, plan.burst
    return list(map(pack, chain(*[range(burst * count, (burst + 1) * count) for burst in bursts])))


def seal_all(plan: Plan, cluster: Cluster, folder: Path) -> None:
    """Clients inside the nodes seal beforehand, so that only the nodes' work is measured."""
    with open(folder / _ENVELOPES, "wb") as file:
        for burst in range(plan.envelopes // plan.burst):
            file.writelines(seal(cluster, payload) for payload in payloads_of(plan, [burst]))


def most_late(plan: Plan) -> float:
    """In bursts."""
    return min(plan.clients, _MOST_LATE * plan.rate / plan.burst) if plan.rate else plan.clients


class Clients:
    def __init__(self, plan: Plan, node: int, start: float, stamps: Any, folder: Path) -> None:
        self._envelopes = folder / _ENVELOPES
        self._plan = plan
        self._start = start
        self._stamps = np.frombuffer(stamps, np.float64).reshape(2, STAMPS)
        self._interval = plan.burst / plan.rate if plan.rate else 0
        self._arrivals = _arrivals(Random(node), most_late(plan))
        self._delivered = 0
        self._progress = trio.lowlevel.ParkingLot()

    async def run(self, node: Node) -> None:
        plan = self._plan
        most = max(MIB // (plan.burst * plan.size), 1)
        place, burst = next(self._arrivals)
        while True:
            bursts: list[int] = []
            reached = self._reached()
            while place <= reached and len(bursts) < most:
                bursts.append(burst)
                place, burst = next(self._arrivals)
            if bursts:
                self._stamp(bursts)
                again = trio.current_time() + plan.gather
                await node.submit(*self.payloads(bursts))
                if plan.rate and len(bursts) < most:
                    await trio.sleep_until(again)
            elif plan.rate:
                await trio.sleep((place - reached) * self._interval)
            else:
                await self._progress.park()

    def payloads(self, bursts: Sequence[int]) -> list[bytes]:
        """Of envelopes that were sealed beforehand, the bursts after the last are empty."""
        plan, envelopes = self._plan, []
        if not plan.presealed:
            return payloads_of(plan, bursts)
        size = self._envelopes.stat().st_size // plan.envelopes
        with open(self._envelopes, "rb") as file:
            for burst in bursts:
                file.seek(burst * plan.burst * size)
                data = file.read(plan.burst * size)
                envelopes += [data[at : at + size] for at in range(0, len(data), size)]
        return envelopes

    def delivered(self, payloads: Sequence[bytes]) -> NDArray[np.float64]:
        """The latency of each, from when its client sent it."""
        self._delivered += len(payloads)
        self._progress.unpark_all()
        rows = np.ndarray(len(payloads), "<i8", b"".join(payloads), strides=self._plan.size)
        bursts = rows // self._plan.burst
        sent: NDArray[np.float64] = self._stamps[1, bursts % STAMPS]
        if self._plan.rate:
            sent = self._start + bursts * self._interval
        return time.monotonic() - sent

    def _reached(self) -> float:
        if self._plan.rate:
            return (time.monotonic() - self._start) / self._interval
        return (self._delivered + self._plan.window) / self._plan.burst

    def _stamp(self, bursts: list[int]) -> None:
        """At full load a burst counts as sent when the first node gets it."""
        if not self._plan.rate:
            numbers = np.array(bursts)
            new = numbers[self._stamps[0, numbers % STAMPS] <= numbers]
            self._stamps[1, new % STAMPS] = time.monotonic()
            self._stamps[0, new % STAMPS] = new + 1


def _arrivals(random: Random, most_late: float) -> Iterator[tuple[float, int]]:
    """The place of each burst in this node's arrivals, in bursts, and the burst's number."""
    on_the_way: list[tuple[float, int]] = []
    for burst in count():
        while on_the_way and on_the_way[0][0] <= burst:
            yield heapq.heappop(on_the_way)
        heapq.heappush(on_the_way, (burst + most_late * random.random(), burst))
