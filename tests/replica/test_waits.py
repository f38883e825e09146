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


def with_a_late_client(lag, *, distance=0.0005, answers=range(4)):
    """Returns the slow node's latencies and requests, once it has learnt to wait for its client."""
    sent, latencies, requests = {}, [], []

    def on_deliver(node, delivery):
        if node == SLOW and sim.now > 0.5:
            latencies.extend(sim.now - sent[payload] for payload in delivery.payloads)

    def schedule(packet):
        if packet.kind == "Want" and packet.sender == SLOW and sim.now > 0.5:
            requests.append(packet)
        if packet.kind == "Bodies" and packet.sender not in answers:
            return 2
        return distance if SLOW in (packet.sender, packet.to) else packet.delay

    sim = Simulator(4, seed=1, delay=0.0005, on_deliver=on_deliver, scheduler=schedule)
    for number in range(200):
        payload, at = b"%d" % number, number / 200
        sent[payload] = at
        sim.at(at, partial(sim.submit, payload, to=range(SLOW)))
        sim.at(at + min(lag, 0.05 + at / 3), partial(sim.submit, payload, to=[SLOW]))
    sim.settle()
    assert len(sim.delivered(SLOW)) == len(sent)
    return latencies, requests


@pytest.mark.parametrize("network", [{}, {"distance": 0.005}, {"answers": [0, 2]}])
def test_waits_for_a_late_client_do_not_add_up_over_rounds(network):
    latencies, _ = with_a_late_client(0.3, **network)
    assert max(latencies) < 5 * Settings().body_wait


def test_no_body_crosses_while_the_client_is_less_late_than_the_wait():
    _, requests = with_a_late_client(0.75 * Settings().body_wait)
    assert requests == []
