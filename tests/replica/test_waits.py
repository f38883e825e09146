"""The waits that save processor time stay brief, however long the load lasts."""

from functools import partial

import pytest

from qofab import Settings
from qofab.testing import Simulator
from qofab.testing.clients import steady_client

SLOW = 3


def take_turns(sim, every):
    """The slow node gets all its events together, so each of its calls takes a new cut."""
    sim.resume(SLOW)
    sim.at(sim.now + 1e-9, partial(sim.pause, SLOW))
    sim.at(sim.now + every, partial(take_turns, sim, every))


@pytest.mark.parametrize(("consensus", "first_turn"), [("async", 0), ("pbft", 1.5)])
def test_a_busy_node_broadcasts_its_own_payload_while_the_load_lasts(consensus, first_turn):
    """Under "pbft" the node first misses its lead, so that no round waits for it."""
    sim = Simulator(4, seed=1, consensus=consensus, delay=0.001)
    steady_client(sim, 400, 100, spread=0.001)
    sim.pause(SLOW)
    sim.at(first_turn, partial(take_turns, sim, 0.1))
    sim.run(first_turn + 0.5)
    for payload in (b"a", b"b", b"c"):
        sim.submit(payload, to=[SLOW])
        sim.run(0.6)
        assert payload in sim.delivered(0)


@pytest.mark.parametrize("lag", [0.1, 0.3])
def test_waits_for_a_late_client_do_not_add_up_over_rounds(lag):
    sent, latencies = {}, []

    def on_deliver(node, delivery):
        if node == SLOW:
            latencies.extend(sim.now - sent[payload] for payload in delivery.payloads)

    sim = Simulator(4, seed=1, delay=0.0005, on_deliver=on_deliver)
    for number in range(200):
        payload, at = b"%d" % number, number / 200
        sent[payload] = at
        sim.at(at, partial(sim.submit, payload, to=range(SLOW)))
        sim.at(at + min(lag, 0.05 + at / 3), partial(sim.submit, payload, to=[SLOW]))
    sim.settle()
    assert len(latencies) == len(sent)
    assert Settings().body_wait < max(latencies) < 2 * Settings().body_wait
