"""Changes in virtual time. The simulator's checkers watch every run."""

from functools import partial

import pytest

from qofab import Limits
from qofab._epochs import archive, catchup
from qofab.errors import ConfigError
from qofab.testing import Simulator
from qofab.testing.adversaries import Saboteur, Silent
from qofab.testing.clients import cycle_client


def change(sim, members=None, **changes):
    successor = sim.operators.successor(members, **changes)
    sim.operators.approve(successor, [n for n in sim.operators.members if sim._host(n).up])
    sim.settle()
    assert sim.operators.cluster == successor


@pytest.mark.parametrize("consensus", ["pbft", "async", "host"])
def test_a_newcomer_replaces_a_member_and_is_needed_afterwards(consensus):
    sim = Simulator(consensus=consensus, timestamps=True)
    sim.submit(b"before", sim.seal(b"sealed"))
    sim.settle()
    change(sim, [1, 4, 2, 3])
    assert sim.statistics(0).standing == "retired"
    sim.crash(0)
    sim.crash(1)
    sim.submit(b"after", to=[4])
    sim.settle()
    assert sim.opened(4) == [b"before", b"sealed", b"after"]
    assert sim.delivered(0) == sim.delivered(4)[:-1]


@pytest.mark.parametrize("members", [[0, 1, 2, 3], [1, 2, 3, 4]])
def test_a_change_delays_a_payload_by_at_most_25_message_delays(members):
    def slowest(with_change):
        sim, payloads = Simulator(delay=0.01), [b"%d" % i for i in range(16)]
        for index, payload in enumerate(payloads):
            sim.at(0.5 + index / 100, partial(sim.submit, payload, to=[1, 2, 3]))
        if with_change:
            sim.at(0.52, partial(sim.operators.approve, sim.operators.successor(members)))
        sim.settle()
        assert sim.blocks()[-1].epoch == with_change
        return max(map(sim.latency, payloads)) / 0.01

    assert slowest(True) <= slowest(False) + 25


def test_an_open_fair_set_holds_up_the_end_for_a_few_rounds_only():
    sim = Simulator(7, delay=0.01)
    payloads = cycle_client(sim, 50, 200)
    sim.run_until(lambda: sim.statistics(0).open_set)
    began = sim.now
    sim.operators.approve(sim.operators.successor())
    sim.run_until(lambda: sim.operators.cluster.generation)
    assert sim.now - began <= 25 * 0.01
    sim.settle()
    assert sorted(sim.delivered()) == sorted(payloads)


def test_a_change_ends_a_stand_off_over_validate():
    sim = Simulator()
    sim.network.partition([0, 1])
    for node in range(4):
        sim.submit(b"old %d" % node, to=[node])
    sim.run(0.1)
    sim.set_validate(lambda payload: not payload.startswith(b"old"))
    for node in range(4):
        sim.restart(node)
    sim.network.heal()
    sim.submit(b"new")
    sim.run(5)
    assert sim.delivered() == []
    change(sim, validate_version=1)
    assert sim.delivered() == [b"new"]


def test_a_withdrawn_approval_does_not_count_and_the_others_outlive_a_restart():
    sim = Simulator()
    successor = sim.operators.successor(kappa=1)
    sim.operators.approve(successor, [0, 1])
    sim.run(1)
    sim.operators.withdraw(successor, [0])
    sim.run(1)
    sim.operators.approve(successor, [2])
    sim.run(1)
    for node in range(4):
        sim.restart(node)
    sim.run(1)
    assert [(a.digest, a.nodes) for a in sim._host(3).replica.approvals()] == [
        (successor.digest, (1, 2))
    ]
    sim.operators.approve(successor, [3])
    sim.settle()
    assert sim.operators.cluster == successor
    with pytest.raises(ConfigError, match="too late"):
        sim.operators.withdraw(successor, [1])


def test_a_leaver_that_alone_holds_the_certificate_serves_it():
    sim = Simulator(adversaries={3: Silent()})
    sim.network.scheduler = lambda p: None if p.kind == "ClosingVote" and p.to else 0.01
    change(sim, [1, 2, 3, 4])
    assert [sim.statistics(node).epoch for node in (1, 2, 4)] == [1, 1, 1]


def test_what_only_a_leaver_took_is_delivered_after_it_has_gone():
    sim = Simulator(limits=Limits(pending_payloads=3))
    sim.operators.approve(sim.operators.successor([1, 2, 3, 4], limits=Limits(pending_payloads=1)))
    sim.network.partition([0])
    sim.submit(b"a", b"b", b"c", to=[0])
    sim.run(2)
    assert sim.statistics(0).standing == "member"
    sim.network.heal()
    sim.run_until(lambda: sim.statistics(0).standing == "retired")
    sim.crash(0)
    sim.settle()
    assert sim.delivered(4) == [b"a", b"b", b"c"]


def test_an_envelope_that_waits_through_a_change_of_members_is_proven_void():
    sim = Simulator()
    envelope = sim.seal(b"secret")
    sim.network.partition([0])
    sim.submit(envelope, to=[0])
    sim.at(2, sim.network.heal)
    change(sim, [0, 1, 2, 3, 4])
    assert sim.receipt(envelope, 4).void


def test_a_laggard_catches_up_on_long_epochs_beside_a_liar(monkeypatch):
    monkeypatch.setattr(catchup, "MARKS", 3)
    monkeypatch.setattr(archive, "BLOCKS_A_PIECE", 2)
    sim = Simulator(5, adversaries={0: Saboteur()})
    sim.crash(4)
    sim.network.scheduler = lambda p: 0.001 if p.sender == 0 else 0.01
    for index in range(8):
        envelope = sim.seal(b"%d" % index)
        sim.submit({1: envelope, 4: envelope[:-1]}.get(index, b"%d" % index), to=[1, 2, 3])
        sim.settle()
    sim.network.scheduler = None
    sim.restart(4)
    sim.settle()
    change(sim, [0, 1, 2, 3, 4, 5])
    assert sim.blocks(5) == sim.blocks(1)
    assert len(sim.blocks(5)) == 9
