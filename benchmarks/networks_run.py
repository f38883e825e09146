"""A simulated cluster on links of one round trip and one width, with a record of its payloads."""

import math
import statistics
from collections import defaultdict
from itertools import pairwise

import attrs

import qofab
from qofab.storage import MemoryStore
from qofab.testing import Simulator

KIB, MIB = 2**10, 2**20


@attrs.frozen
class Cell:
    n: int
    round_trip: float
    bits: float
    scale: float = 1

    def __str__(self):
        width = f"{self.bits / 1e6:4g} Mbit/s" if self.bits < math.inf else "   no limit"
        return f"n={self.n:<2} {self.round_trip * 1000:3g} ms {width}"

    @property
    def trips(self):
        """The latency of a small payload that one node was given: nine delays, and short waits."""
        return 4.5 * self.round_trip + 0.03

    @property
    def capacity(self):
        """In bytes a second."""
        return min(self.bits / 8, qofab.Limits().pending_bytes / (2 * self.trips))

    @property
    def size(self):
        """Of a payload of the steady load: large enough that a run needs few."""
        return int(min(max(self.capacity * max(self.round_trip / 4, 0.02), 4 * KIB), MIB))

    @property
    def span(self):
        """The seconds over which one figure is taken."""
        return self.scale * max(4 * self.trips, 40 * self.size / self.capacity, 0.5)


class SharingStore(MemoryStore):
    """The nodes of a run keep one copy of each delivery. The simulator checks that they agree."""

    def __init__(self, shared):
        super().__init__()
        self._shared = shared

    def write(self, effect):
        deliveries = tuple(self._shared.setdefault(each.digest, each) for each in effect.deliveries)
        super().write(attrs.evolve(effect, deliveries=deliveries))


class Run:
    def __init__(self, cell, adversaries=None):
        shared = {}
        self.simulator = Simulator(
            cell.n,
            delay=cell.round_trip / 2,
            bandwidth=cell.bits if cell.bits < math.inf else None,
            adversaries=adversaries,
            store=lambda node: SharingStore(shared),
            on_deliver=self._note,
        )
        self.offered = []
        """The time and the size of each payload, by its number."""
        self.delivered = {node: {} for node in self.simulator.correct}
        """When each node delivered each number."""

    @property
    def now(self):
        return self.simulator.now

    def offer(self, count, size, to=None):
        """Give payloads to the nodes `to`, by default all. Returns their numbers."""
        numbers = range(len(self.offered), len(self.offered) + count)
        self.offered += [(self.now, size)] * count
        self.simulator.submit(*(number.to_bytes(8).ljust(size) for number in numbers), to=to)
        return numbers

    def load(self, rate, size, to=None, lot=1):
        """From now on, offer `rate` more payloads a second, evenly, in up to 100 lots."""
        lot = max(lot, math.ceil(rate / 100))

        def offer():
            self.offer(lot, size, to)
            self.simulator.at(self.now + lot / rate, offer)

        offer()

    def wait(self, seconds, until=lambda: False):
        """Let time pass, and say whether the condition came to hold. It is tested 200 times."""
        for _ in range(200):
            if until():
                return True
            self.simulator.run(seconds / 200)
        return bool(until())

    def sample(self, seconds):
        """Let time pass. Returns the numbers that were offered meanwhile."""
        first = len(self.offered)
        self.simulator.run(seconds)
        return range(first, len(self.offered))

    def have_all(self, numbers, nodes=None):
        nodes = nodes or self.delivered
        return all(number in self.delivered[node] for number in numbers[::-1] for node in nodes)

    def delivered_at(self, number, nodes=None):
        """By the last of the nodes, which by default are all the correct ones."""
        return max(self.delivered[node].get(number, math.inf) for node in nodes or self.delivered)

    def median_latency(self, numbers, nodes=None):
        return statistics.median(self.delivered_at(n, nodes) - self.offered[n][0] for n in numbers)

    def rate(self, start, stop):
        """Bytes a second that all nodes delivered.

        Deliveries come in lumps. Each is spread over the time since the one before, though over no
        more than the length of the window, so that the figure shows a stall but not the rounding.
        """
        lumps = defaultdict(int)
        for number, (_, size) in enumerate(self.offered):
            lumps[self.delivered_at(number)] += size
        lumps.pop(math.inf, None)
        total = 0
        for before, time in pairwise([0, *sorted(lumps)]):
            since = max(before, time - (stop - start))
            total += lumps[time] * max(min(time, stop) - max(since, start), 0) / (time - since)
        return total / (stop - start)

    def _note(self, node, delivery):
        numbers = (int.from_bytes(payload[:8]) for payload in delivery.payloads)
        self.delivered[node].update(dict.fromkeys(numbers, self.now))
