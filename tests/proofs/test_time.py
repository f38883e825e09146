"""Agreed time: between the correct clocks, never backwards, and free while nothing happens."""

import math

import pytest
from audit_stores import Forgery, busy_run

import qofab
from qofab._kernel.wire import from_frame
from qofab._ledger import ledger
from qofab.audit import audit
from qofab.errors import UsageError
from qofab.events import Start
from qofab.ordering import _cuts
from qofab.storage import MemoryStore
from qofab.testing import Adversary, SimulationError, Simulator
from qofab.testing.adversaries import CensoringLeader, FalseClocks

NOON = 1_700_000_000


def one_block_a_second(simulator, count=4):
    for _ in range(count):
        simulator.submit(b"at %f" % simulator.now)
        simulator.settle()
        simulator.run(1)
    return [block.time for block in simulator.blocks()]


def with_a_liar(lie, **options):
    def clock(node, now):
        return lie if node == 0 else NOON + now + node / 10

    return Simulator(timestamps=True, clock=clock, adversaries={0: Adversary()}, **options)


def test_without_timestamps_a_block_has_no_time():
    assert one_block_a_second(Simulator(), 2) == [None, None]


@pytest.mark.parametrize("consensus", ["pbft", "async", "host"])
@pytest.mark.parametrize("lie", [0, 2**42])
def test_a_wrong_clock_cannot_move_the_time_outside_the_correct_ones(consensus, lie):
    simulator = with_a_liar(lie, consensus=consensus)
    for _ in range(3):
        began = simulator.now
        time = one_block_a_second(simulator, 1)[-1]
        assert NOON + began + 0.1 <= time <= NOON + simulator.now - 1 + 0.3


@pytest.mark.parametrize("adversary", [FalseClocks, CensoringLeader])
def test_nor_can_a_leader_that_chooses_the_rows(adversary):
    simulator = Simulator(
        timestamps=True, clock=lambda node, now: NOON + now, adversaries={0: adversary()}
    )
    times = one_block_a_second(simulator)
    assert NOON < times[0] < times[1] < times[2] < times[3] < NOON + simulator.now


def test_time_stands_still_when_all_clocks_are_set_back_and_all_nodes_restart():
    offset = [NOON]
    simulator = Simulator(timestamps=True, clock=lambda node, now: offset[0] + now)
    [first] = one_block_a_second(simulator, 1)
    offset[0] -= 60
    for node in range(4):
        simulator.restart(node)
    assert one_block_a_second(simulator, 2) == [first] * 3
    simulator.run(60)
    assert one_block_a_second(simulator, 1)[-1] > first


def test_the_blocks_of_one_round_share_its_time():
    simulator = Simulator(
        timestamps=True, settings=qofab.Settings(round_threshold=99, round_delay=1)
    )
    simulator.submit(*(bytes([number]) * 600_000 for number in range(4)))
    simulator.settle()
    first, second = simulator.blocks()
    assert first.time == second.time > 1


def test_an_idle_cluster_with_timestamps_sends_nothing():
    sent = []

    def note(packet):
        sent.append(from_frame(simulator.cluster, packet.frame))
        return packet.delay

    simulator = Simulator(timestamps=True, scheduler=note)
    one_block_a_second(simulator, 1)
    simulator.run(5)
    assert sent
    sent.clear()
    simulator.run(3600)
    assert sent == []


@pytest.mark.parametrize(("pick", "lie"), [(max, 2**42), (min, 0)])
def test_the_checker_catches_a_time_that_one_node_can_set(pick, lie, monkeypatch):
    def next_time(cluster, before, value):
        return max(before, pick(row.clock[-1] for row in _cuts.decode(_cuts.Matrix, value).rows))

    monkeypatch.setattr(ledger, "next_time", next_time)
    with pytest.raises(SimulationError, match="but the correct clocks showed"):
        one_block_a_second(with_a_liar(lie))


def test_the_checker_catches_a_time_that_goes_back(monkeypatch):
    monkeypatch.setattr(ledger, "next_time", lambda c, _, value: _cuts.next_time(c, 0, value))
    with pytest.raises(SimulationError, match="earlier than the one before"):
        one_block_a_second(Simulator(timestamps=True, clock=lambda node, now: NOON - now))


@pytest.mark.parametrize("unix_time", [None, math.nan, -1, "now", NOON * 10**9])
def test_a_replica_refuses_a_call_without_a_usable_time(unix_time):
    cluster, [key] = qofab.generate_cluster(1, timestamps=True)
    replica = qofab.Replica(cluster, key, MemoryStore())
    with pytest.raises(UsageError, match="Unix seconds"):
        replica.handle(Start(), unix_time=unix_time)
    assert replica.handle(Start(), unix_time=NOON)


@pytest.mark.parametrize("prefix", [b"h/time/", b"h/trail/"])
def test_an_audit_finds_a_changed_or_missing_time_or_trail(prefix):
    run = busy_run(bursts=3, timestamps=True)
    assert audit(run.cluster, run.store(0)).finding is None
    forgery, key = Forgery(run.store(0).writes), prefix + (2).to_bytes(8)
    record = forgery.records[key]
    forgery.records[key] = record[:-1] + bytes([record[-1] ^ 1])
    changed = audit(run.cluster, forgery.store()).finding
    del forgery.records[key]
    missing = audit(run.cluster, forgery.store()).finding
    assert {(each.height, each.record) for each in (changed, missing)} == {(2, "header")}
