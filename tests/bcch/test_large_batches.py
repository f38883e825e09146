"""Batches of a few ids are looked up one by one. These are large enough to go through arrays."""

from functools import partial
from random import Random

import pytest
from by_hand import Ring
from forgery import sent
from sweeps import first

from qofab import Limits
from qofab._base.ids import ids_of, split_ids
from qofab._base.limits import BATCHES_IN_FLIGHT
from qofab._kernel.wire import from_frame
from qofab.bcch._messages import Offer
from qofab.testing import Simulator
from qofab.testing.adversaries import EquivocatingSender, FrontRunner, Silent


@pytest.mark.parametrize("seed", first(3, range(30)))
def test_bursts_are_delivered_once_through_crashes(seed):
    """There are many more ids than fit the shares, so each number stands for several in turn."""
    random, adversary = Random(seed), [FrontRunner, EquivocatingSender, Silent][seed % 3]
    sim = Simulator(
        seed=seed,
        delay=(0.001, 0.05),
        reorder=True,
        limits=Limits(pending_payloads=150),
        adversaries={3: adversary()},
    )
    bursts = [[b"%d.%d" % (burst, index) for index in range(70)] for burst in range(12)]
    bursts[0].append(b"")
    for number, burst in enumerate(bursts):
        for node in random.sample(range(4), random.randint(2, 4)):
            payloads = random.choice([burst, random.sample(burst, len(burst))])
            late = random.choice([0, 0, 0.5])
            sim.at(number / 5 + late, partial(sim.submit, *payloads, to=[node]))
    for start in 0.3, 1, 1.7:
        node = random.randrange(3)
        sim.at(start, partial(sim.crash, node, random.randrange(20)))
        sim.at(start + 0.3, partial(sim.restart, node))
    sim.run(3)
    everything = [payload for burst in bursts for payload in burst]
    sim.submit(*everything)  # A crash may have lost a burst before it was stored.
    sim.settle()
    assert sorted(filter(set(everything).__contains__, sim.delivered(0))) == sorted(everything)


@pytest.mark.parametrize("restart", [False, True])
def test_entries_that_are_delivered_while_they_wait_for_a_batch_are_left_out(restart):
    ring = Ring()
    ring.blocked = lambda sender, to, frame: (
        sender == 0 and isinstance(from_frame(ring.cluster, frame), Offer)
    )
    for number in range(BATCHES_IN_FLIGHT):  # After these, node 0 can make no further batch.
        ring.submit(b"early %d" % number, to=[0])
        ring.tick(2)
    waiting, later = ([b"%d.%d" % (burst, index) for index in range(200)] for burst in range(2))
    ring.submit(*waiting, to=[0])
    for payloads in waiting[::2], later:
        ring.submit(*payloads, to=[1, 2, 3])
        ring.tick(4)
    assert ring.delivered(0) == waiting[::2] + later
    if restart:
        ring.restart(0)
    ring.blocked = lambda sender, to, frame: False
    ring.tick(8)
    offers = sent(ring.cluster, ring.effects[0], Offer)
    batches = {offer.batch.label: offer.batch.ids for offer in offers}
    assert split_ids(b"".join(batches.values()))[BATCHES_IN_FLIGHT:] == ids_of(waiting[1::2])
