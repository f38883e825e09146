"""Changes in virtual time. The simulator's checkers watch every run."""

from functools import partial

import pytest
from simulated_changes import change
from sweeps import spread

from qofab import Limits, Replica, generate_cluster
from qofab._kernel.journal import Journal
from qofab._kernel.wire import from_frame, to_frame
from qofab._ledger.lineage import closing_of
from qofab._sync import archive, blocks
from qofab._sync.closings import Closings
from qofab.bcch._messages import Bodies
from qofab.errors import ConfigError
from qofab.events import Fault, Peers, Received, Send, Start
from qofab.storage import MemoryStore
from qofab.testing import Simulator
from qofab.testing.adversaries import Saboteur
from qofab.testing.clients import cycle_client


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


@spread(members=[[0, 1, 2, 3], [1, 2, 3, 4], [4, 1, 2, 3, 0]], consensus=["pbft", "async", "host"])
def test_a_change_delays_a_payload_by_at_most_25_message_delays(members, consensus):
    def slowest(with_change):
        sim, payloads = Simulator(delay=0.01, consensus=consensus), [b"%d" % i for i in range(16)]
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


@spread(consensus=["pbft", "async", "host"], rule=["stream", "paper"])
def test_three_nodes_whose_rules_differ_change_to_one_that_they_share(consensus, rule):
    sim = Simulator(consensus=consensus, rule=rule)
    sim.crash(3)
    for node in range(3):
        sim.set_validate({0: (b"%d" % node).__eq__, 1: bytes.isdigit}, [node])
        sim.submit(b"%d" % node, to=[node])
    sim.run(5)
    assert sim.delivered() == []
    change(sim, validate_version=1)
    assert sorted(sim.delivered()) == [b"0", b"1", b"2"]


def test_a_sleeper_catches_up_on_changes_of_every_parameter_with_its_first_file():
    sim = Simulator(5)
    sim.crash(0)
    for changes in [
        {"kappa": 1, "rule": "paper", "limits": Limits(max_payload=2**22)},
        {"members": [0, 1, 2, 3, 4, 5, 6], "timestamps": True, "kappa": 0, "rule": "stream"},
        {"f": 1, "consensus": "async", "limits": Limits(max_payload=99)},
    ]:
        sim.submit(bytes(sim.operators.cluster.limits.max_payload), to=[1, 2, 3, 4])
        change(sim, **changes)
    sim.restart(0)
    sim.run_until(lambda: sim.statistics(0).obstacle)
    assert "lacks its share" in sim.statistics(0).obstacle
    sim.crash(1)
    sim.operators.approve(sim.operators.cluster, [0])
    sim.submit(b"last", to=[0])
    sim.settle()
    assert sim.blocks(0) == sim.blocks(6)
    assert sim.blocks(0)[-1].payloads == (b"last",)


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


def test_an_envelope_that_waits_through_a_change_of_members_is_proven_void():
    sim = Simulator()
    envelope = sim.seal(b"secret")
    sim.network.partition([0])
    sim.submit(envelope, to=[0])
    sim.at(2, sim.network.heal)
    change(sim, [0, 1, 2, 3, 4])
    assert sim.receipt(envelope, 4).void


def test_a_laggard_catches_up_on_long_epochs_beside_a_liar(monkeypatch):
    monkeypatch.setattr(blocks, "WALKED_HEIGHTS", 3)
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


def test_a_node_that_hears_a_whole_change_in_one_turn_signs_its_own_time():
    sim, times = Simulator(clock=lambda node, now: 1000 + now, delay=0.001), {}

    def note_times(packet):
        if packet.kind == "Status" and (cluster := sim._timeline.cluster_of(packet.frame)).epoch:
            times.setdefault(packet.sender, from_frame(cluster, packet.frame).clock[-1] / 1000)
        return packet.delay

    sim.network.scheduler = note_times
    sim.run(1)
    sim.pause(2)
    sim.operators.approve(sim.operators.successor(timestamps=True), [0, 1, 3])
    sim.run_until(lambda: sim.operators.cluster.generation)
    sim.submit(b"a", to=[0, 1, 3])
    sim.run_until(lambda: len(times) == 3)
    sim.run(0.001)
    sim.resume(2)
    sim.run_until(lambda: 2 in times)
    assert times[2] == pytest.approx(1000 + sim.now, abs=0.01)


def test_a_node_that_skipped_the_last_timed_epoch_gives_blocks_the_same_time():
    def snapshot(node, block):
        sim.prune(node, block.height + 1)
        return b"state"

    def epoch():
        sim.submit(b"at %f" % sim.now, to=[1, 2, 3])
        sim.run(3)

    offset, skipped = [1000], []
    sim = Simulator(
        timestamps=True,
        epoch_heights=2,
        clock=lambda node, now: offset[0] + now,
        snapshot=snapshot,
        on_snapshot=lambda node, snapshot: skipped.append(node),
    )
    sim.crash(0)
    change(sim, timestamps=False)
    for _ in range(3):
        epoch()
    sim.restart(0)
    sim.settle()
    offset[0] = 0  # The clocks are set back.
    change(sim, timestamps=True)
    sim.submit(b"last")
    sim.settle()
    assert skipped == [0]
    assert sim.blocks(0)[-1].time == sim.blocks(0)[0].time > 1000


def test_a_node_names_its_new_peers_before_it_sends_to_them():
    sim = Simulator(turn=0.005)
    change(sim, [0, 1, 2, 3, 4])
    sim.crash(0)
    change(sim)
    closing = bytes(closing_of(Journal(sim.store(1)), 1))
    news = to_frame(sim.cluster, Closings(b"", 1, (closing,)))
    replica = Replica(sim.cluster, sim.keys[0], sim.store(0))
    peers = 4
    for effect in replica.handle_all([Start(), Received(1, news)]):
        peers = len(effect.members) if isinstance(effect, Peers) else peers
        assert not isinstance(effect, Send) or max(effect.to) < peers
    assert peers == 5


def test_a_laggard_does_not_blame_a_frame_that_a_later_epoch_allows():
    cluster, keys = generate_cluster(4, seed=1)
    later = cluster.successor(limits=Limits(max_payload=cluster.max_frame))
    frame = to_frame(later, Bodies((bytes(cluster.max_frame),)))
    effects = Replica(cluster, keys[0], MemoryStore()).handle_all([Start(), Received(1, frame)])
    assert not [effect for effect in effects if isinstance(effect, Fault)]
