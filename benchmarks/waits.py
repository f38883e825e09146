"""What each of a node's waits is worth: the same simulated runs, with it and without it.

All figures are counts or virtual time, so they are the same on every machine.
"""

import argparse
import statistics
from collections import Counter
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

from qofab._kernel import outbox, timers
from qofab.bcch import _pacing as pacing
from qofab.bcch._exchange import Patience
from qofab.bcch._pacing import Rhythm
from qofab.ordering._rounds import RoundStarter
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
    cpu: float = 1
    n: int = 4


def without_batch_timer():
    offered = Rhythm.offered

    def hasty(rhythm):
        offered(rhythm)
        rhythm._batch_timer.stop()

    return patch.object(Rhythm, "offered", hasty)


def without_lingering():
    cut_moved = Rhythm.cut_moved
    return patch.object(
        Rhythm, "cut_moved", lambda rhythm, waiting: cut_moved(rhythm, waiting=False)
    )


def without_gathering():
    take = RoundStarter.take

    def ready(starter, input):
        take(starter, input)
        starter._lists = starter._lists._replace(ready=starter._lists.open)

    return patch.object(RoundStarter, "take", ready)


CASES = {
    "a batch awaits the cut": (Load(), without_batch_timer()),
    "a batch lingers": (Load(), without_lingering()),
    "echoes gather": (Load(n=10), patch.object(Rhythm, "_start_echo_wait", lambda rhythm: None)),
    "a round gathers": (Load(), without_gathering()),
    "rounds overlap": (
        Load(distant=True),
        patch.object(RoundStarter, "_should_start_next", lambda starter: False),
    ),
    "a batch goes on each beat": (Load(distant=True), patch.object(pacing, "_SECONDS_A_LIST", 1)),
    "busy waits stretch": (Load(cpu=0.02), patch.object(Rhythm, "_turns", lambda rhythm, count: 0)),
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
        load.n,
        seed=seed,
        delay=delay,
        cpu=load.cpu,
        store=lambda node: CountingStore(),
    )
    sim.run(1)
    if load.one_down:
        sim.crash(3)
    count = 1 if load.one_down else int(SECONDS * RATE)
    payloads = [b"%250d" % number for number in range(count)]
    for number, payload in enumerate(payloads):
        to = None if load.to_all else [number % 4]
        submit = partial(sim.submit, payload, to=to, spread=load.spread)
        sim.at(sim.now + sim.random.uniform(0, seconds), submit)
    if load.one_down:
        sim.run(120)
    else:
        sim.settle()
    peers = [peer for node in range(load.n) for peer in sim.statistics(node).peers]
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
