"""Narrow, distant and congested links. `benchmarks/networks.py` has the targets."""

from functools import partial
from statistics import median

import pytest

from qofab import generate_cluster
from qofab._base.ids import ids_of
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.wire import from_frame
from qofab.bcch._exchange import Exchange
from qofab.bcch._messages import Bodies, Want
from qofab.bcch._pool import Pool
from qofab.bcch._register import Register
from qofab.cluster import Limits
from qofab.events import Send
from qofab.testing import Adversary, Simulator
from qofab.testing.adversaries._forger import Forger

KIB, MIB = 2**10, 2**20


def offer(sim, name, count, size, *, rate=None, to=(0,)):
    payloads = [(b"%b %d" % (name, number)).ljust(size) for number in range(count)]
    for number, payload in enumerate(payloads):
        sim.at(sim.now + (number / rate if rate else 0), partial(sim.submit, payload, to=to))
    return payloads


def peer(sim, node, other):
    return next(each for each in sim.statistics(node).peers if each.node == other)


def test_latency_recovers_from_a_burst_on_a_narrow_link():
    sim = Simulator(delay=0.05, bandwidth=2e6)
    steady = offer(sim, b"steady", 60, 48 * KIB, rate=2.5)
    sim.run(5)
    offer(sim, b"burst", 1, MIB)
    sim.settle()
    before, after = (median(map(sim.latency, part)) for part in (steady[2:10], steady[-10:]))
    assert max(map(sim.latency, steady)) > 3 * before
    assert after < 1.3 * before


def test_a_body_that_queues_for_many_ticks_crosses_each_link_once():
    sim = Simulator(delay=0.05, bandwidth=1e6)
    offer(sim, b"large", 3, MIB)
    sim.run(10)
    assert peer(sim, 0, 1).congested
    assert peer(sim, 1, 0).congested
    assert not peer(sim, 1, 2).congested
    sim.settle()
    assert all(sim.network.traffic(0, node).carried < 3.1 * MIB for node in (1, 2, 3))


def test_ids_that_queue_for_many_ticks_are_not_resent():
    sim = Simulator(delay=0.05, bandwidth=0.6e6)
    sim.run(1)
    sim.submit(*[b"%d" % number for number in range(5000)])
    sim.settle()
    assert sim.network.traffic(0, 1).carried < 1.1 * 5000 * 33
    assert peer(sim, 0, 1).bytes_resent < 5000


def test_an_overloaded_link_delivers_steadily_and_votes_get_past_the_bulk():
    sim = Simulator(delay=0.01, bandwidth=2e6)
    offer(sim, b"load", 400, 16 * KIB, rate=32)
    sim.run(4)
    for _ in range(4):
        before = len(sim.delivered(3))
        sim.run(2)
        assert (len(sim.delivered(3)) - before) * 16 * KIB > 0.7 * 2 * 2e6 / 8
        assert peer(sim, 0, 3).round_trip < 0.5


def test_a_node_that_returns_fetches_from_all_its_peers_at_once():
    """At some distances, a fifth of the bodies come twice."""
    assert sum(map(copies_fetched_on_return, (0.08, 0.1, 0.12))) < 3 * 1.2


def copies_fetched_on_return(delay):
    sim = Simulator(delay=delay, bandwidth=8e6)
    sim.crash(3)
    offer(sim, b"missed", 48, 256 * KIB, to=range(3))
    sim.settle()
    began, lost = sim.now, [sim.network.traffic(node, 3).carried for node in range(3)]
    sim.restart(3)
    sim.run(0.5)
    assert sim.statistics(3).behind > 0
    sim.settle()
    assert sim.statistics(3).behind == 0
    fetched = [sim.network.traffic(node, 3).carried - lost[node] for node in range(3)]
    assert min(fetched) > 3 * MIB
    assert sim.now - began < 12 * MIB / (8e6 / 8) * 0.6
    return sum(fetched) / (12 * MIB)


class Stingy(Forger):
    """Sends node 1 no bodies. It may also leave its probes unanswered once it has been asked."""

    def __init__(self, answers_probes):
        self.answers_probes, self.asked = answers_probes, False

    def send(self, to, frame):
        kind = type(self._read(frame)).__name__
        self.asked |= (to, kind) == (1, "Bodies")
        hidden = kind == "Bodies" or (kind == "Probe" and self.asked and not self.answers_probes)
        if to != 1 or not hidden:
            self.transmit(to, frame)


@pytest.mark.parametrize("answers_probes", [True, False])
def test_withheld_bodies_come_from_the_other_peers(answers_probes):
    latencies = []
    for faulty in (Adversary(), Stingy(answers_probes)):
        sim = Simulator(delay=0.05, bandwidth=50e6, adversaries={3: faulty})
        sim.run(1)
        payloads = offer(sim, b"large", 6, MIB, rate=1, to=[3])
        sim.run(10)
        latencies.append(median(map(sim.latency, payloads)))
        assert sim.delivered(1) == payloads
    assert latencies[1] < 2 * latencies[0]


def test_statistics_give_the_round_trip_and_what_loss_has_cost():
    sim = Simulator(delay=lambda a, b: 0.3 if 3 in (a, b) else 0.01)
    sim.run(1)
    assert [each.round_trip for each in sim.statistics(0).peers] == pytest.approx([0.02, 0.02, 0.6])
    before = peer(sim, 0, 1).bytes_resent
    sim.network.partition([0], one_way=True)
    sim.submit(bytes(100), to=[0])
    sim.run(0.1)
    sim.network.heal()
    sim.settle()
    assert peer(sim, 0, 1).bytes_resent > before + 100


def test_a_large_batch_that_is_lost_again_and_again_is_resent_ever_less_often():
    times = []

    def lose_offers(packet):
        if packet.kind == "Offer" and packet.to == 1:
            times.append(sim.now)
        return None if packet.kind == "Offer" else packet.delay

    sim = Simulator(scheduler=lose_offers)
    sim.submit(*[b"%d" % number for number in range(500)], to=[0])
    sim.run(10)
    assert 4 <= len(times) <= 8
    sim.network.scheduler = None
    sim.settle(10)


def test_the_window_opens_again_when_the_route_becomes_longer():
    one_way = [0.001]
    sim = Simulator(delay=lambda a, b: one_way[0], bandwidth=100e6)
    offer(sim, b"near", 4, 64 * KIB)
    sim.settle()
    one_way[0], began = 0.15, sim.now
    offer(sim, b"far", 128, 64 * KIB)
    sim.settle()
    assert sim.now - began < 128 * 0.3 / 3


def test_a_node_with_no_space_left_still_asks_for_what_its_next_delivery_needs():
    """It takes an order of events that a whole cluster rarely meets."""
    cluster, keys = generate_cluster(4, seed=1, limits=Limits(pending_bytes=MIB))
    epoch = Epoch.of(cluster, keys[0], None)
    outbox = Outbox(epoch, PeerLinks(cluster, keys[0], epoch.settings, Journal.optional(None)))
    exchange = Exchange(epoch, outbox, Pool(outbox.journal, Register()))
    bodies = [bytes([number]) * MIB for number in range(6)]
    ids = ids_of(bodies)
    exchange.hold(dict(zip(ids[4:], bodies[4:], strict=True)))
    exchange.certified(ids[:4], MIB)
    exchange.advance()  # Nodes 1, 2 and 3 are asked for one body each.
    assert exchange.bodies_for_delivery([ids[3]]) is None
    outbox.peers.drain(may_hold=False)
    outbox.links[1].on_answer(outbox.links[1].probe(drained=False))  # So its answer was lost.
    exchange.advance()
    for node in (2, 3):
        exchange.on_bodies(node, Bodies((bodies[node - 1],)))
    exchange.advance()
    sent = [each.frame for each in outbox.peers.drain(may_hold=False) if isinstance(each, Send)]
    assert [from_frame(cluster, frame) for frame in sent] == [Want(ids[3])]
