"""A host that hands in no time, knows no `CancelTimer`, and keeps its timers badly."""

from random import Random

import pytest
from by_hand import Ring

from qofab.events import Fault, Halt, TimerFired


def fire_one(ring, random):
    """Any timer, whatever its delay, and sometimes twice. False if none is set."""
    timers = [(node, timer) for node, each in enumerate(ring.timers) for timer in each]
    if timers:
        node, timer = random.choice(timers)
        del ring.timers[node][timer]
        for _ in range(random.choice([1, 1, 2])):
            ring.feed(node, TimerFired(timer))
        ring.flow()
    return bool(timers)


@pytest.mark.parametrize("consensus", ["pbft", "async"])
@pytest.mark.parametrize("seed", range(3))
def test_it_delivers_through_loss_and_restarts_and_then_falls_silent(consensus, seed):
    ring, random = Ring(consensus=consensus), Random(seed)
    payloads = [b"payload %d" % number for number in range(8)]
    ring.blocked = lambda sender, to, frame: random.random() < 0.3
    for payload in payloads:
        ring.submit(payload, to=random.sample(range(4), random.randint(1, 4)))
        for _ in range(random.randrange(8)):
            fire_one(ring, random)
        if random.random() < 0.2:
            ring.restart(random.randrange(4))
    ring.blocked = lambda sender, to, frame: False
    assert not all(fire_one(ring, random) for _ in range(2000)), "the timers never stop"
    assert sorted(ring.delivered(0)) == payloads
    for node in range(4):
        assert ring.delivered(node) == ring.delivered(0)
        assert not ring.of(node, Fault | Halt)
