"""The waits that save processor time stay brief, however long the load lasts."""

from functools import cache, partial
from hashlib import sha256

import pytest
from sweeps import long

from qofab import Settings
from qofab._base.ids import split_ids
from qofab._kernel.wire import from_frame
from qofab.testing import Simulator
from qofab.testing.clients import steady_client

SLOW = 3


def take_turns(sim, every):
    """The slow node gets all its events together, so each of its calls takes a new cut."""
    sim.resume(SLOW)
    sim.at(sim.now + 1e-9, partial(sim.pause, SLOW))
    sim.at(sim.now + every, partial(take_turns, sim, every))


@pytest.mark.parametrize(("consensus", "first_turn"), [("async", 0), long("pbft", 1.5)])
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


def falling_behind(at):
    return min(0.3, 0.05 + at / 3)


def creeping(at):
    """Each body comes soon after the last, so no single wait runs out."""
    return 0.01 + max(at - 0.5, 0) / 2


@cache
def with_a_late_client(lag, *, distance=0.0005, answers=range(4)):
    """Once the slow node has learnt to wait: its latencies, and the ages of what it asks for."""
    sent, by_id, latencies, ages = {}, {}, [], []

    def on_deliver(node, delivery):
        if node == SLOW and sim.now > 0.5:
            latencies.extend(sim.now - sent[payload] for payload in delivery.payloads)

    def schedule(packet):
        if packet.kind == "Want" and packet.sender == SLOW and sim.now > 0.5:
            ids = split_ids(from_frame(sim.cluster, packet.frame).ids)
            ages.extend(sim.now - sent[by_id[id]] for id in ids)
        if packet.kind == "Bodies" and packet.sender not in answers:
            return 2
        return distance if SLOW in (packet.sender, packet.to) else packet.delay

    sim = Simulator(4, seed=1, delay=0.0005, on_deliver=on_deliver, scheduler=schedule)
    for number in range(200):
        payload, at = b"%d" % number, number / 200
        sent[payload], by_id[sha256(payload).digest()] = at, payload
        sim.at(at, partial(sim.submit, payload, to=range(SLOW)))
        sim.at(at + lag(at), partial(sim.submit, payload, to=[SLOW]))
    sim.settle()
    assert len(sim.delivered(SLOW)) == len(sent)
    return latencies, ages


@pytest.mark.parametrize(
    ("lag", "network"),
    [
        (falling_behind, {}),
        long(falling_behind, {"distance": 0.005}),
        long(falling_behind, {"answers": (0, 2)}),
        long(creeping, {}),
        (creeping, {"distance": 0.005}),
        long(creeping, {"answers": (0, 2)}),
    ],
)
def test_waits_for_a_late_client_do_not_add_up_over_rounds(lag, network):
    latencies, _ = with_a_late_client(lag, **network)
    assert max(latencies) < 5 * Settings().body_wait


def test_no_body_crosses_while_the_client_is_less_late_than_the_wait():
    _, ages = with_a_late_client(lambda at: 0.75 * Settings().body_wait)
    assert ages == []


def test_a_body_is_not_asked_for_before_its_own_wait_has_ended():
    _, ages = with_a_late_client(falling_behind)
    assert min(ages) >= Settings().body_wait


def test_a_request_under_way_is_not_repeated_for_each_round_that_a_client_completes():
    early, asked = [b"%d" % number for number in range(20)], []

    def schedule(packet):
        if packet.kind == "Want" and packet.sender == SLOW:
            asked.extend(split_ids(from_frame(sim.cluster, packet.frame).ids))
        return 0.1 if SLOW in (packet.sender, packet.to) else packet.delay

    sim = Simulator(4, seed=1, delay=0.0005, consensus="async", scheduler=schedule)
    sim.run(1)
    for payload in early:
        sim.submit(payload, to=range(SLOW))
        sim.at(sim.now + 0.2, partial(sim.submit, payload, to=[SLOW]))
        sim.run(0.02)
    sim.settle()
    assert sim.delivered(SLOW) == early
    assert len(asked) == len(set(asked)) > 0
