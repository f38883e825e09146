"""Faults that other consensus libraries have shipped, as they apply to a whole replica."""

import attrs
import pytest
from by_hand import Ring
from forgery import Member, boast, footprint
from sweeps import first, long, spread

import qofab
from qofab import Limits
from qofab._kernel.signing import ECHO
from qofab._peers.positions import Position
from qofab.bcch._messages import Bodies, Echoes, Offer, Resend
from qofab.events import Fault, Received, Submit
from qofab.ordering._cuts import Status
from qofab.testing import Adversary, Simulator, adversaries
from qofab.testing.adversaries import Flooder, Silent, Twins
from qofab.testing.adversaries._forger import Forger
from qofab.testing.clients import cycle_client, partial_client, steady_client
from qofab.vbc._pbft._messages import Commit, Prepare, ViewChange

PROTOCOLS = ["pbft", "async"]
both_protocols = pytest.mark.parametrize("consensus", PROTOCOLS)


AGAINST_ASYNC = ["DoubleVoter", "FinishHider", "Garbage", "Replayer", "Twins"]


@pytest.mark.parametrize(
    ("name", "consensus"),
    [
        (name, each) if each == "pbft" or name in AGAINST_ASYNC else long(name, each)
        for name in adversaries.__all__
        for each in PROTOCOLS
    ],
)
def test_all_is_delivered_whatever_one_faulty_node_does(name, consensus):
    faulty = {0: getattr(adversaries, name)()}
    sim = Simulator(seed=3, consensus=consensus, delay=(0.005, 0.04), adversaries=faulty)
    payloads = steady_client(sim, 12, 10) + partial_client(sim, 6, 5) + cycle_client(sim, 12, 20)
    sim.settle(60)
    assert set(payloads) <= set(sim.delivered(1))


@both_protocols
@pytest.mark.parametrize("n", [5, 6, 8, 9])
def test_faulty_nodes_that_back_a_value_to_each_half_never_get_two_decisions(n, consensus):
    twins = {node: Twins() for node in range((n - 1) // 3)}
    sim = Simulator(n, seed=n, consensus=consensus, adversaries=twins)
    # The halves hear the twins long before they hear each other.
    sim.network.scheduler = lambda p: 0.01 if {p.sender, p.to} & set(twins) else 0.08
    sim.submit(b"a", b"b")
    sim.settle()
    assert {b"a", b"b"} <= set(sim.delivered(n - 1))


def test_traffic_of_a_cluster_with_the_same_keys_delivers_nothing():
    theirs, ours = Ring(), Ring(kappa=1)
    assert theirs.keys == ours.keys
    theirs.submit(b"theirs")
    for sender, to, frame in theirs.carried:
        ours.feed(to, Received(sender, frame))
        ours.feed(to, Received(sender, frame[:1] + ours.cluster.identity[:4] + frame[5:]))
    ours.frames.clear()
    assert [ours.machines[node].statistics().pending for node in range(4)] == [0] * 4
    assert {fault.kind for fault in ours.of(1, Fault)} >= {"other cluster", "bad signature"}


def test_the_statuses_of_one_round_are_no_proposal_for_another():
    proposals = []

    class Log:
        def propose(self, round, value, valid, decide):
            proposals.append(value)

    sim = Simulator(consensus="host", host_consensus=lambda node: Log())
    sim.submit(b"a")
    sim.run(1)
    assert qofab.is_valid_proposal(sim.cluster, 1, proposals[0])
    assert not qofab.is_valid_proposal(sim.cluster, 2, proposals[0])
    assert not qofab.is_valid_proposal(attrs.evolve(sim.cluster, kappa=1), 1, proposals[0])


@pytest.mark.parametrize("steps", [1_000, long(20_000)])
def test_thousands_of_messages_from_the_future_leave_no_trace(steps):
    ring = Ring()
    faulty, sizes = Member(ring.cluster, ring.keys[3]), []
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    for node in range(3):
        ring.feed(node, Submit([b"under way"]))
    for step in range(steps):
        for message in (
            faulty.signed(Status(step + 2, (step,) * 4, b"")),
            faulty.signed(Prepare(1, step, bytes(32), b"")),
            faulty.signed(Commit(step + 2, 0, bytes(32), b"")),
            faulty.signed(ViewChange(1, step + 1, None, b"")),
            faulty.offer(b"%d" % step, label=step + 1),
            faulty.echoes(*[ECHO.pack(node, step + 1, bytes(32)) for node in range(3)]),
        ):
            ring.feed(0, faulty.says(message))
        if step in (min(1_000, steps // 4), steps - 1):
            sizes.append(footprint(ring.machines[0]))
    assert sizes[1] < 1.05 * sizes[0]
    ring.flow()
    assert ring.delivered(0) == [b"under way"]


@pytest.mark.parametrize("consensus", first(1, PROTOCOLS))
def test_a_node_paused_beyond_every_buffer_catches_up_and_carries_the_cluster(consensus):
    sim = Simulator(consensus=consensus)
    sim.pause(3)
    sim.network.partition([3])
    steady_client(sim, 60, rate=5)
    sim.settle()
    sim.network.heal()
    sim.resume(3)
    sim.crash(0)
    sim.submit(b"last")
    sim.settle(30)
    assert len(sim.delivered(3)) == 61


class Boaster(Adversary):
    """Claims to be far ahead of all, and answers requests late or never."""

    def __init__(self, answer_after):
        self.answer_after = answer_after

    def start(self):
        member = Member(self.simulator.cluster, self.simulator.keys[self.node])
        claim = member.says(boast(2**62, (2**62,) * 4))
        self.every(0.05, lambda: self.transmit(3, claim.frame))

    def send(self, to, frame):
        if to != 3:
            self.transmit(to, frame)
        elif self.answer_after:
            self.after(self.answer_after, lambda: self.transmit(to, frame))


@spread(liar=[0, 1, 2], answer_after=[None, 0.4, 20], consensus=PROTOCOLS)
def test_a_peer_that_boasts_cannot_stall_a_node_that_restarts(liar, answer_after, consensus):
    sim = Simulator(consensus=consensus, adversaries={liar: Boaster(answer_after)})
    sim.crash(3)
    steady_client(sim, 12, rate=5, to=range(3))
    sim.settle()
    sim.restart(3)
    sim.settle(timeout=3)
    assert len(sim.delivered(3)) == 12


@both_protocols
def test_a_false_alarm_in_mid_round_costs_a_node_none_of_its_votes(consensus):
    ring = Ring(consensus=consensus)
    faulty = Member(ring.cluster, ring.keys[3])
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    for node in range(3):
        ring.feed(node, Submit([b"a"]))
    while ring.frames:
        sender, to, frame = ring.frames.popleft()
        if to != 3:
            ring.feed(to, faulty.says(boast(99)))
            ring.feed(to, Received(sender, frame))
        if consensus == "async" and ring.delivered(0):
            ring.flow()
    assert ring.delivered(0) == ring.delivered(1) == ring.delivered(2) == [b"a"]


@both_protocols
def test_with_f_silent_the_others_finish_a_round_that_one_decided_early(consensus):
    sim = Simulator(consensus=consensus, adversaries={3: Silent()})
    sim.network.scheduler = lambda p: None if p.to and p.kind in ("Commit", "Attest") else p.delay
    sim.submit(b"a")
    sim.settle(10)
    sim.run(60)
    heard = []
    sim.network.scheduler = heard.append
    sim.run(60)
    assert [sim.statistics(node).round for node in sim.correct] == [2, 2, 2]
    assert {packet.to for packet in heard} == {3}
    assert len(heard) <= 2 * 3 * 15


@both_protocols
def test_progress_at_thirty_percent_loss(consensus):
    sim = Simulator(consensus=consensus, loss=0.3, repeats=0.1, reorder=True, delay=(0.01, 0.1))
    sim.crash(2)
    payloads = steady_client(sim, 30, rate=3)
    sim.settle(120)
    assert sorted(sim.delivered(0)) == sorted(payloads)


@spread(one_way=[False, True], consensus=PROTOCOLS)
@pytest.mark.parametrize("seconds", [200, long(3600)])
def test_progress_soon_after_a_long_time_without_a_quorum(one_way, consensus, seconds):
    sim = Simulator(consensus=consensus)
    sim.submit(b"a")
    sim.run(0.045)
    sim.network.partition([0, 1], one_way=one_way)
    sim.submit(b"b")
    sim.run(seconds)
    assert b"b" not in sim.delivered()
    sim.network.heal()
    sim.settle(15)
    assert sim.delivered(3) == [b"a", b"b"]


def test_deliveries_go_on_while_a_client_builds_cycles_without_end():
    sim = Simulator(adversaries={3: Silent()})
    cycles = cycle_client(sim, 2000, rate=200)
    sim.run(5)
    sim.check()
    assert set(cycles[:700]) <= set(sim.delivered(0))


def test_a_full_cluster_does_not_deadlock_when_each_node_is_filled_differently():
    sim = Simulator(limits=Limits(pending_payloads=10), adversaries={2: Silent()})
    for node in sim.correct:
        sim.submit(*[b"%d %d" % (node, number) for number in range(50)], to=[node])
    sim.run(0)
    assert [sim.statistics(node).pending for node in sim.correct] == [10, 10, 10]
    sim.settle()
    assert len(sim.delivered(0)) == 150


@spread(flood=["messages", "payloads"], consensus=PROTOCOLS)
def test_a_flooder_takes_only_its_share_and_delays_clients_little(flood, consensus):
    flooder = Flooder(100, 0) if flood == "payloads" else Flooder(0, 50)
    latencies, most = [], 0
    for faulty in ({}, {1: flooder}):
        limits = Limits(pending_payloads=100)
        sim = Simulator(consensus=consensus, limits=limits, delay=0.05, adversaries=faulty)
        payloads = steady_client(sim, 20, rate=5)
        for _ in range(100):
            sim.run(0.05)
            most = max(most, sim.statistics(0).pending)
        sim.settle()
        latencies.append(sorted(map(sim.latency, payloads)))
    assert latencies[1][-1] <= 5 * latencies[0][10]
    assert most <= 2 * 100 + 20


@pytest.mark.parametrize("delay", [0.001, 0.02, 0.3])
@pytest.mark.parametrize("n", [4, 7])
def test_an_idle_cluster_delivers_in_six_message_delays(n, delay):
    sim = Simulator(n, delay=delay)
    sim.run(5)
    sim.submit(b"a")
    sim.settle()
    assert sim.latency(b"a") == pytest.approx(6 * delay)


def test_the_largest_messages_fit_a_frame():
    """The checkers refuse any frame over the limit."""
    sim = Simulator(limits=Limits(max_payload=3 * 2**20))
    sim.crash(3)
    large = [bytes(2**20 - 1), bytes(3 * 2**20), bytes(3 * 2**20 - 1)]
    sim.submit(*large, *[b"%d" % number for number in range(9000)], to=[0])
    sim.settle()
    sim.restart(3)
    sim.settle()
    assert sim.delivered(3)[:3] == large


class Dribbler(Forger):
    """Lists payloads, keeps `hidden` from node 2, and answers its requests late with one item."""

    def __init__(self, hidden):
        self.hidden = hidden

    def start(self):
        self.every(0.05, lambda: self.submit([self._own_payload("own")]))
        self.every(0.01, lambda: self._write(2, boast(clock=(0, 0, 0, 2**40))))

    def send(self, to, frame):
        content = self._read(frame)
        if to == 2 and isinstance(content, Resend | Bodies):
            if isinstance(content, Resend):
                batch = content.proof.batches[0]
                first = Resend(self._parts.channel.store.proof(batch.sender, batch.label))
            else:
                first = Bodies(content.bodies[:1])
            self.after(0.24, lambda: self._write(to, first))
        elif not isinstance(content, Echoes) and not (to == 2 and isinstance(content, self.hidden)):
            self.transmit(to, frame)


@pytest.mark.parametrize("hidden", [Offer, Offer | Position], ids=["bodies", "lists"])
def test_a_peer_that_answers_slowly_delays_clients_little(hidden):
    sim = Simulator(adversaries={3: Dribbler(hidden)})
    payloads = steady_client(sim, 30, rate=7, spread=0, to=range(3))
    sim.settle()
    assert max(map(sim.latency, payloads)) <= 5 * 0.07
