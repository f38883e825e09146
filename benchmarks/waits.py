"""What each of a node's waits is worth: the same simulated runs, with it and without it.

All figures are counts or virtual time, so they are the same on every machine.
"""

import argparse
import statistics
from collections import Counter
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

from qofab.bcch._patience import Patience
from qofab.ordering._pacing import RoundPacer

from qofab._kernel import outbox, timers
from qofab.bcch import _pacing as batches
from qofab.storage import MemoryStore
from qofab.testing import Simulator

SECONDS = 0.6
RATE = 500


class Load(NamedTuple):
    spread: float = 0.001
    """A payload reaches each node up to this late."""
    to_all: bool = True
    """If not, each payload is given to one node."""
    one_down: bool = False
    """The run then goes on, idle, for two minutes."""
    distant: bool = False
    """Links take 120 to 180 ms, not 0.5 ms, and the same payloads come 20 times as slowly."""
    narrow: bool = False
    """Links carry 2 Mbit/s, and payloads have 16 kB, not 250 bytes."""
    cpu: float = 1


def without_batch_state(unwanted):
    enter = batches.BatchPacer._enter

    def skip(pacer, state, wait=None):
        enter(pacer, *((batches.State.FREE,) if state is unwanted else (state, wait)))

    return patch.object(batches.BatchPacer, "_enter", skip)


def without_half_way():
    offered = batches.BatchPacer.offered
    return patch.object(batches.BatchPacer, "offered", lambda pacer, usual_time: offered(pacer, 0))


def without_round_wait(*, gathering):
    may_start = RoundPacer.may_start

    def hasty(pacer, *, ready, growing):
        if gathering:
            return not ready or may_start(pacer, ready=ready, growing=growing)
        return may_start(pacer, ready=ready, growing=False)

    return patch.object(RoundPacer, "may_start", hasty)


CASES = {
    "a batch awaits the cut": (Load(), without_batch_state(batches.State.AWAITING_CUT)),
    "a batch lingers": (Load(), without_batch_state(batches.State.LINGERING)),
    "a round gathers": (Load(), without_round_wait(gathering=True)),
    "rounds overlap": (Load(distant=True), patch.object(RoundPacer, "overlap", lambda pacer: 0)),
    "and such a round lingers": (Load(distant=True), without_round_wait(gathering=False)),
    "a batch goes half-way": (
        Load(distant=True, narrow=True, to_all=False),
        without_half_way(),
    ),
    "busy waits stretch": (
        Load(cpu=0.02),
        patch.object(batches.BatchPacer, "_turns", lambda pacer, count: 0),
    ),
    "records are held": (Load(), patch.object(outbox, "HELD_RECORDS", 0)),
    "bodies are waited for": (Load(spread=0.015), patch.object(Patience, "wait", 0)),
    "but only while that pays": (
        Load(to_all=False),
        patch.object(Patience, "wait", property(lambda patience: patience._wait)),
    ),
    "ticks slow down": (Load(one_down=True), patch.object(timers, "_MOST_DOUBLINGS", 0)),
}


def run(load, seed):
    totals = Counter()

    class CountingStore(MemoryStore):
        def write(self, effect):
            totals["writes"] += 1
            super().write(effect)

    delay, seconds = ((0.12, 0.18), 20 * SECONDS) if load.distant else (0.0005, SECONDS / load.cpu)
    sim = Simulator(
        seed=seed,
        delay=delay,
        cpu=load.cpu,
        bandwidth=2e6 if load.narrow else None,
        store=lambda node: CountingStore(),
    )
    sim.run(1)
    if load.one_down:
        sim.crash(3)
    count, size = 1 if load.one_down else int(SECONDS * RATE), 16_000 if load.narrow else 250
    payloads = [b"%*d" % (size, number) for number in range(count)]
    for number, payload in enumerate(payloads):
        to = None if load.to_all else [number % 4]
        submit = partial(sim.submit, payload, to=to, spread=load.spread)
        sim.at(sim.now + sim.random.uniform(0, seconds), submit)
    if load.one_down:
        sim.run(120)
    else:
        sim.settle()
    peers = [peer for node in range(4) for peer in sim.statistics(node).peers]
    totals["frames"] = sum(peer.frames_sent for peer in peers)
    totals["bytes"] = sum(peer.bytes_sent for peer in peers)
    totals["latency"] = statistics.median(map(sim.latency, payloads))
    return totals


def total(load, seeds):
    return sum((run(load, seed) for seed in range(seeds)), Counter())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="runs for each figure (default: 2)")
    seeds, measures = parser.parse_args().seeds, ("latency", "frames", "bytes", "writes")
    usual = {load: total(load, seeds) for load in {load for load, _ in CASES.values()}}
    print(f"{'without it, as a multiple':26}", *(f"{name:>8}" for name in measures))
    for name, (load, removal) in CASES.items():
        with removal:
            found = total(load, seeds)
        print(f"{name:26}", *(f"{found[each] / usual[load][each]:8.2f}" for each in measures))


if __name__ == "__main__":
    main()
