"""A peer that is asked for something cannot set the pace of the node that asks."""

import cProfile
import pstats

import attrs
import pytest

from qofab._kernel.links import Probe
from qofab._kernel.wire import to_frame
from qofab.bcch._messages import Bodies, Missing
from qofab.bcch._sender import Sender
from qofab.testing import Simulator
from qofab.testing.adversaries._forger import Forger
from qofab.vbc._log import Decisions

KIB, MIB = 2**10, 2**20
VICTIM, FAULTY = 2, 3


class Source(Forger):
    """What it sends to the victim passes through `change`, which drops it by returning None."""

    def __init__(self, change=lambda message: message):
        self.change = change

    def send(self, to, frame):
        if to != VICTIM:
            self.transmit(to, frame)
        elif message := self.change(self._read(frame)):
            self._write(to, message)


def no_bodies_or_probes(message):
    return None if isinstance(message, Bodies | Probe) else message


def test_a_batch_that_overstates_its_size_buys_no_time(monkeypatch):
    def overstated(sender, *most, take_run=Sender._take_run):
        run = take_run(sender, *most)
        return attrs.evolve(run, size=32 * MIB) if run.own else run

    monkeypatch.setattr(Sender, "_take_run", overstated)
    sim = Simulator(adversaries={FAULTY: (faulty := Source())})
    sim.run(1)
    faulty.change = no_bodies_or_probes
    sim.submit(b"tiny", to=[FAULTY])
    sim.run(3)
    assert sim.delivered(VICTIM) == [b"tiny"]


def test_a_peer_that_has_made_its_link_look_slow_buys_no_time():
    sim = Simulator(adversaries={FAULTY: (faulty := Source())})
    sim.run(1)
    held = []
    faulty.change = lambda message: held.append(message) if isinstance(message, Probe) else message
    sim.submit(bytes(16 * KIB), to=[FAULTY])
    sim.run(10)
    for probe in held:
        faulty._write(VICTIM, probe)
    faulty.change = no_bodies_or_probes
    sim.submit(bytes(256 * KIB), to=[FAULTY])
    sim.run(2)
    assert len(sim.delivered(VICTIM)) == 2


class AskedForOneBatch(Source):
    def receive(self, sender, frame):
        if isinstance(asked := self._read(frame), Missing):
            frame = to_frame(self._cluster, Missing(asked.sender, asked.start, asked.start + 1))
        super().receive(sender, frame)


def one_item(message):
    if isinstance(message, Decisions):
        return Decisions(message.decisions[:1])
    return message


def one_body_and_padding(message):
    return Bodies((message.bodies[0], bytes(MIB))) if isinstance(message, Bodies) else message


@pytest.mark.parametrize(
    ("change", "rounds", "each"), [(one_item, 14, 1), (one_body_and_padding, 1, 14)]
)
def test_a_peer_that_answers_item_by_item_does_not_slow_a_catch_up(change, rounds, each):
    sim = Simulator(delay=0.05, adversaries={FAULTY: AskedForOneBatch(change)})
    sim.crash(VICTIM)
    for round in range(rounds):
        sim.submit(*[b"%d %d" % (round, number) for number in range(each)], to=[0, 1, FAULTY])
        sim.settle()
    sim.restart(VICTIM)
    sim.run(1.2)
    assert len(sim.delivered(VICTIM)) == 14


def test_requests_that_a_peer_leaves_open_do_not_pile_up():
    sim = Simulator(delay=0.001, adversaries={FAULTY: (faulty := Source())})
    sim.run(1)
    packets = []
    sim.network.scheduler = lambda packet: packets.append(packet) or packet.delay
    faulty.change = no_bodies_or_probes
    for number in range(40):
        sim.submit(b"%d" % number, to=[FAULTY])
        sim.run_until(lambda number=number: len(sim.delivered(0)) > number)
    asked = [p for p in packets if (p.kind, p.sender, p.to) == ("Want", VICTIM, FAULTY)]
    assert len(asked) <= 32


def test_a_batch_whose_bodies_never_come_adds_no_work_to_later_calls():
    sim = Simulator(adversaries={FAULTY: (faulty := Source())})
    sim.run(1)

    def calls_to_order(payload):
        with cProfile.Profile() as profile:
            sim.submit(payload, to=sim.correct)
            sim.settle()
        return pstats.Stats(profile).total_calls

    usual = calls_to_order(b"before")
    sim.run(1)
    faulty.change = no_bodies_or_probes
    sim.network.scheduler = lambda packet: None if packet.kind == "Bodies" else packet.delay
    sim.submit(*[b"%d" % number for number in range(2000)], to=[FAULTY])
    sim.run(1)
    assert calls_to_order(b"after") < 1.5 * usual


def test_a_withholder_whose_link_looks_fast_does_not_get_all_other_sources_rested():
    """Every correct answer then seems late."""
    faulty = Source(lambda message: None if isinstance(message, Bodies) else message)
    sim = Simulator(delay=0.001, bandwidth=100e6, adversaries={FAULTY: faulty})
    for number in range(24):
        sim.submit(bytes([number]) * MIB, to=[FAULTY])
        sim.run(0.17)
    assert len(sim.delivered(VICTIM)) >= 22
