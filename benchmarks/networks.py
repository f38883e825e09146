"""Six targets for narrow, distant and congested networks, in virtual time, with default settings.

    python benchmarks/networks.py                                  # the grid, then the scenarios
    python benchmarks/networks.py --case burst --nodes 4           # one case
    python benchmarks/networks.py --nodes 7 --ms 600 --mbit 1      # one cell
    python benchmarks/networks.py --case scenarios

Each figure stands beside its target, and the exit status is 1 after a miss. A figure of `inf` means
that the run, whose length is bounded, ended before the payloads were delivered.

Every link has the same round trip and width, in each direction. Processors take no time. Load goes
to node 0 alone, evenly, so that every body must cross each of that node's links.

capacity   The bytes a second of one link, or what a node's share allows if that is less:
           `pending_bytes` in twice the latency of nine message delays and 30 ms.
span       The time over which a figure is taken: four such latencies, the time of 40 payloads, or
           0.5 s, whichever is longest. `--scale` multiplies it.
latency    The median time from a payload's offer until the last correct node has delivered it.
           The latency to compare with counts as at most three times those delays and a payload's
           time on the link, so that a cluster gains nothing by being slow from the start.

burst      Load of half the capacity, and once payloads of 1 MiB worth a span or 2 s of the
           capacity, at most 64. The burst "needs" the time in which the other half can carry it.
           The figure is the latency of a span after twice that time, over that of one before.
overload   Load of 0.9 of the capacity for two spans, then of twice the capacity for four. The "best
           rate" is the highest of the second span's, the mean of the last three, and half the
           capacity. The figure is the lowest of those three, over the best rate.
bodies     Sixteen payloads of 1 MiB at once. The figure is all bytes sent over the busiest link,
           of any kind and also those still queued, over the bytes of the bodies.
return     Load of half the capacity; the last node is down for two spans, or 2 s. It is "level"
           once it has delivered all that was offered over a span ago, and as much as any node had
           a round trip ago. The figure is the time until then, over twice the time away plus 20
           round trips.
withhold   The last node is given payloads of 1 MiB, at half the capacity, and sends node 1 no
           bodies. The figure is node 1's latency, over its latency when nothing is withheld.
leaders    Small payloads to all nodes; f nodes hold back their proposals for 0.9 of the timeout,
           less two round trips. They have been "met" after 4n rounds. The figure is the latency
           from then on, over that of a cluster without them.
"""

import argparse
import gc
import math
import time
from functools import cache, partial
from hashlib import sha256
from itertools import product
from unittest.mock import patch

import attrs
from networks_run import KIB, MIB, Cell, Run

import qofab
from qofab.testing import Adversary, Packet
from qofab.testing.adversaries import SlowLeader

ENTRY = 33
"""The bytes that cross a link for a payload that all nodes were given: its id and a mark."""


@attrs.frozen
class Result:
    figure: float
    details: str
    at_most: float = math.inf
    at_least: float = 0

    @property
    def met(self):
        return self.at_least <= self.figure <= self.at_most

    def __str__(self):
        target = f">= {self.at_least:.1f}" if self.at_least else f"<= {self.at_most:.1f}"
        return f"{self.figure:6.2f} {target} {'ok  ' if self.met else 'MISS'}  {self.details}"


def latency_ratio(cell, size, before, after, at_most):
    usual = min(before, 3 * (cell.trips + 8 * size / cell.bits))
    remark = "" if usual == before else f"; the first counts as {usual:.3f} s"
    return Result(after / usual, f"latency {before:.3f} s, then {after:.3f} s{remark}", at_most)


def burst(cell):
    count = min(math.ceil(cell.capacity * max(cell.span, 2) / MIB), 64)
    return burst_under(cell, cell.capacity / 2 / cell.size, cell.size, count, MIB, to=[0])


def burst_under(cell, rate, size, count, burst_size, to=None):
    on_link = (lambda size: size) if to else (lambda size: ENTRY)
    needs = count * on_link(burst_size) / (cell.capacity - rate * on_link(size))
    run = Run(cell)
    run.load(rate, size, to)
    run.sample(cell.span)
    before = run.sample(cell.span)
    run.wait(cell.span, until=lambda: run.have_all(before))
    run.offer(count, burst_size, to)
    run.sample(2 * needs)
    after = run.sample(cell.span)
    run.wait(2 * cell.span, until=lambda: run.have_all(after))
    return latency_ratio(cell, size, run.median_latency(before), run.median_latency(after), 1.2)


def overload(cell):
    run, span = Run(cell), cell.span
    run.load(0.9 * cell.capacity / cell.size, cell.size, to=[0])
    run.sample(2 * span)
    run.load((2 - 0.9) * cell.capacity / cell.size, cell.size, to=[0])
    run.sample(4 * span)
    counts = {node: len(numbers) for node, numbers in run.delivered.items()}
    run.wait(span, until=lambda: min(map(len, run.delivered.values())) > max(counts.values()))
    near, *over = (run.rate(i * span, (i + 1) * span) / cell.capacity for i in (1, 3, 4, 5))
    best = max(near, sum(over) / 3, 0.5)
    details = f"of the capacity: {near:.2f}, then " + " ".join(f"{each:.2f}" for each in over)
    return Result(min(over) / best, details, at_least=0.7)


def bodies(cell):
    run = Run(cell)
    numbers = run.offer(16, MIB, to=[0])
    needs = 16 * MIB / cell.capacity + cell.trips
    run.wait(8 * needs + 5, until=lambda: run.have_all(numbers))
    run.sample(cell.trips)
    took = max(map(run.delivered_at, numbers))
    links = [run.simulator.network.traffic(*link) for link in product(range(cell.n), repeat=2)]
    crossings = max(link.carried + link.queued for link in links) / (16 * MIB)
    details = f"{crossings:.2f} crossings; delivered in {took:.2f} s, which needs {needs:.2f} s"
    return Result(crossings if took < math.inf else math.inf, details, 1.2)


def comeback(cell):
    return comeback_under(cell, cell.capacity / 2 / cell.size, cell.size, max(2 * cell.span, 2))


def comeback_under(cell, rate, size, away):
    run, late = Run(cell), cell.n - 1
    run.load(rate, size, to=[0])
    run.sample(cell.span)
    run.simulator.crash(late)
    run.sample(away)
    run.simulator.restart(late)
    returned, allowed = run.now, 2 * away + 20 * cell.round_trip
    lacking = 0

    def is_level():
        nonlocal lacking
        lacking = next(
            (n for n in range(lacking, len(run.offered)) if not run.have_all([n], [late])), lacking
        )
        if run.have_all([lacking], [late]):
            return True
        first = min(times.get(lacking, math.inf) for times in run.delivered.values())
        return first > run.now - cell.round_trip and run.offered[lacking][0] > run.now - cell.span

    if run.wait(1.25 * allowed, until=is_level):
        took = run.now - returned
        return Result(took / allowed, f"away {away:.1f} s, level in {took:.1f} s", 1)
    behind = run.now - run.offered[lacking][0]
    return Result(math.inf, f"away {away:.1f} s, and in the end {behind:.1f} s behind", 1)


class BodyWithholder(Adversary):
    def send(self, to, frame):
        bulk = len(frame) > 16 * KIB or Packet(self.node, to, frame, 0).kind == "Bodies"
        if to != 1 or not bulk:
            self.transmit(to, frame)


def withhold(cell, rate=None, lot=1, small_rate=0):
    rate = rate or cell.capacity / 2 / MIB
    seconds = max(cell.span, 4 / rate, 2 * lot / rate)

    def latency(adversary):
        run = Run(cell, {cell.n - 1: adversary})
        run.load(rate, MIB, to=[cell.n - 1], lot=lot)
        if small_rate:
            run.load(small_rate, 16)
        run.sample(seconds)
        numbers = run.sample(seconds)
        run.wait(2 * seconds + 5, until=lambda: run.have_all(numbers, [1]))
        return run.median_latency(numbers, [1])

    return latency_ratio(cell, MIB, latency(Adversary()), latency(BodyWithholder()), 2)


def leaders(cell):
    timeout = qofab.Settings().view_timeout
    while timeout < 3 * cell.round_trip:  # As a correct cluster doubles it.
        timeout *= 2
    seconds = max(3 * cell.span, 3 * timeout)

    def latency(slow):
        delay = 0.9 * timeout - 2 * cell.round_trip
        run = Run(cell, {3 * number + 1: SlowLeader(delay) for number in range(slow)})
        run.load(1 / cell.trips, 16)
        met = 4 * cell.n if slow else 2
        run.wait(met * 4 * timeout, until=lambda: run.simulator.statistics(0).round > met)
        numbers = run.sample(seconds if slow else cell.span)
        run.wait(seconds, until=lambda: run.have_all(numbers))
        return run.median_latency(numbers)

    return latency_ratio(cell, 16, latency(0), latency((cell.n - 1) // 3), 3)


CASES = {
    "burst": burst,
    "overload": overload,
    "bodies": bodies,
    "return": comeback,
    "withhold": withhold,
    "leaders": leaders,
}

SCENARIOS = {
    # 100 payloads of 4 kB a second to one node, and once three of 1 MiB.
    "large-burst": (
        Cell(4, 0.1, 10e6),
        partial(burst_under, rate=100, size=4000, count=3, burst_size=MIB, to=[0]),
    ),
    # 2,000 small payloads a second to all nodes, and once 10,000.
    "small-burst": (
        Cell(4, 0.1, 2e6),
        partial(burst_under, rate=2000, size=16, count=10_000, burst_size=16),
    ),
    "sixteen": (Cell(4, 0.1, 10e6), bodies),
    # 2,000 payloads of 4 KiB a second to one node, and another is down for 20 s.
    "far-return": (
        Cell(4, 0.2, math.inf),
        partial(comeback_under, rate=2000, size=4 * KIB, away=20),
    ),
    # Sixteen payloads of 1 MiB every 4 s to the faulty node, and 20 small ones a second to all.
    "far-withhold": (Cell(4, 0.2, math.inf), partial(withhold, rate=4, lot=16, small_rate=20)),
    "slow-4": (Cell(4, 0.01, math.inf), leaders),
    "slow-16": (Cell(16, 0.01, math.inf), leaders),
}


def chosen(args):
    names = args.case or [*CASES, *([] if args.nodes or args.ms or args.mbit else ["scenarios"])]
    grid = args.nodes or (4, 7), args.ms or (2, 100, 600), args.mbit or (1, 10, 100, 1000)
    for name in names:
        if name in CASES:
            for n, ms, mbit in product(*grid):
                yield name, Cell(n, ms / 1000, mbit * 1e6, args.scale), CASES[name]
        for scenario, (cell, measure) in SCENARIOS.items():
            if name in (scenario, "scenarios"):
                yield scenario, attrs.evolve(cell, scale=args.scale), measure


def positive(text):
    if not float(text) > 0:
        raise ValueError(text)
    return float(text)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--case", nargs="+", choices=[*CASES, "scenarios", *SCENARIOS])
    parser.add_argument("--nodes", nargs="+", type=int, choices=range(4, 33), metavar="N")
    parser.add_argument("--ms", nargs="+", type=positive, help="round trips (default: 2 100 600)")
    parser.add_argument("--mbit", nargs="+", type=positive, help="(default: 1 10 100 1000)")
    parser.add_argument("--scale", type=positive, default=1, help="for longer runs (default: 1)")
    results = []
    for name, cell, measure in chosen(parser.parse_args()):
        began = time.process_time()
        # Every node hashes every body. Doing it once for all gives the same ids in half the time.
        with patch("qofab._base.ids.sha256", cache(sha256)):
            results.append(measure(cell))
        print(f"{name:12} {cell} {results[-1]} [{time.process_time() - began:.1f} s]", flush=True)
        gc.collect()  # A run is one large cycle, which holds all its payloads.
    misses = sum(not result.met for result in results)
    print(f"{len(results) - misses} of {len(results)} targets met")
    return 1 if misses else 0


if __name__ == "__main__":
    raise SystemExit(main())
