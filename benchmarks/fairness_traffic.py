"""Where nodes and clients are, and when each client's payload reaches each node.

Delays are fixed, so all of it is planned before a run, and every order meets the same clients.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, count
from random import Random
from typing import NamedTuple

Latencies = dict[str, dict[str, float]]


def synthetic_geography(sites: int = 24) -> Latencies:
    """Sites at random on a globe, joined by fibre 30% longer than great circles: no shortcuts."""
    random = Random("geography")
    places = {}
    for site in range(sites):
        height, angle = random.uniform(-1, 1), random.uniform(0, math.tau)
        radius = math.sqrt(1 - height**2)
        places[f"site {site}"] = radius * math.cos(angle), radius * math.sin(angle), height
    table: Latencies = {site: {} for site in places}
    for a, b in combinations_with_replacement(places, 2):
        kilometres = 2 * 6371 * math.asin(math.dist(places[a], places[b]) / 2)
        table[a][b] = table[b][a] = 0.0005 + kilometres * 1.3 / 200_000
    return table


class Sending(NamedTuple):
    payload: bytes
    is_victim: bool
    time: float
    arrivals: list[float]
    """When it reaches each node."""


class Traffic:
    """Nodes at random sites, and clients at random sites who send to all of them."""

    def __init__(self, table: Latencies, n: int, seed: int) -> None:
        self._table = table
        self._seed = seed
        self._sites = Random(f"{seed} {n} homes").sample(sorted(table), len(table))
        self._homes = [self._sites[node % len(self._sites)] for node in range(n)]

    def delay(self, sender: int, to: int) -> float:
        return self._table[self._homes[sender]][self._homes[to]]

    def sendings(self, rate: int, start: float, seconds: float) -> Iterator[Sending]:
        """On average `rate` payloads a second, of which the square root are victims."""
        random, time = Random(f"{self._seed} {rate} clients"), start
        for number in count():
            time += random.expovariate(rate)
            if time >= start + seconds:
                return
            site, is_victim = random.choice(self._sites), random.random() < rate**-0.5
            arrivals = [time + self._table[site][home] for home in self._homes]
            yield Sending(f"payload {self._seed} {number}".encode(), is_victim, time, arrivals)
