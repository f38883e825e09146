"""A slow leader loses the lead, and correct leaders keep it."""

import statistics
from functools import partial

import pytest
from sweeps import long

from qofab._kernel.wire import from_frame
from qofab.testing import Simulator
from qofab.testing.adversaries import SlowLeader


class Cluster:
    """One payload at a time, so each has a round of its own."""

    def __init__(self, n=4, delay=0.005, **options):
        self.simulator = Simulator(
            n, delay=delay, scheduler=self._watch, on_deliver=self._note, **options
        )
        self.heights = dict.fromkeys(self.simulator.correct, 0)
        self.gave_up = set()
        """Each round and node in which a node left a view."""

    def latencies(self, count):
        simulator, payloads = self.simulator, []
        for _ in range(count):
            height = len(simulator.deliveries())
            payloads.append(b"%d" % height)
            simulator.submit(payloads[-1])
            simulator.run_until(lambda due=height + 1: min(self.heights.values()) == due)
        return list(map(simulator.latency, payloads))

    def rounds_with_a_view_change(self):
        return sorted({round for round, _ in self.gave_up})

    def _note(self, node, delivery):
        self.heights[node] = delivery.height

    def _watch(self, packet):
        if packet.kind == "ViewChange":
            change = from_frame(self.simulator.cluster, packet.frame)
            self.gave_up.add((change.round, packet.sender))
        return packet.delay


class Schemer(SlowLeader):
    """Holds back its messages of one kind by `plan(turn)` seconds, in the rounds that it leads."""

    def __init__(self, plan, kind="Proposal", to=range(4)):
        self.plan, self.kind, self.to, self.turns = plan, kind, to, {}

    def send(self, to, frame):
        content, delay = self._read(frame), 0
        if type(content).__name__ == "Proposal":
            self.turns.setdefault(content.round, len(self.turns))
        if type(content).__name__ == self.kind and content.round in self.turns and to in self.to:
            delay = self.plan(self.turns[content.round])
        self.after(delay, partial(self.transmit, to, frame))


USUAL = 0.035
"""Seven message delays."""


@pytest.mark.parametrize(
    ("n", "slow", "delay"), [(4, [2], 0.9), (4, [2], 0.1), long(7, [2, 3], 0.9)]
)
def test_leaders_inside_the_timeout_lose_the_lead_at_their_second_turn(n, slow, delay):
    cluster = Cluster(n, adversaries={node: SlowLeader(delay) for node in slow})
    assert sum(latency > delay for latency in cluster.latencies(n)) == len(slow)
    cluster.latencies(n)
    assert max(cluster.latencies(n)) < 1.2 * USUAL


@pytest.mark.parametrize(
    "plan",
    [
        lambda turn: 0.9 * (turn % 2),
        lambda turn: 0.9 * (turn % 5 == 1),
        lambda turn: 0.04 if turn > 1 else 0.9,
    ],
    ids=["every other turn", "every fifth turn", "just inside the short timeout"],
)
def test_no_pattern_of_slow_turns_pays(plan):
    cluster = Cluster(adversaries={2: Schemer(plan)})
    cluster.latencies(8)
    latencies = cluster.latencies(24)
    assert max(latencies) < 3.5 * USUAL
    assert statistics.mean(latencies) < 1.5 * USUAL


def test_a_leader_that_proposes_at_once_and_then_stalls_is_cut_short():
    class Staller(Schemer):
        def send(self, to, frame):
            kind = type(self._read(frame)).__name__
            if kind not in ("Position", "Decisions") and (to, kind) != (0, "Proposal"):
                super().send(to, frame)

    cluster = Cluster(adversaries={2: Staller(lambda turn: 0.9, "Commit")})
    assert max(cluster.latencies(4)) > 0.9
    assert max(cluster.latencies(12)) < 4 * USUAL


def test_a_leader_that_was_slow_once_keeps_the_lead_and_is_trusted_again():
    cluster = Cluster(adversaries={2: Schemer(lambda turn: 0.1 * (turn % 10 == 0))})
    assert sum(latency > 0.1 for latency in cluster.latencies(44)) == 2
    assert cluster.gave_up == set()


def test_a_node_that_gives_up_alone_still_decides_from_the_commits():
    cluster = Cluster(adversaries={2: Schemer(lambda turn: 0.08, to=[0])})
    latencies = cluster.latencies(12)
    assert {node for _, node in cluster.gave_up} == {0}
    assert max(latencies) < USUAL + 0.08


def test_a_far_leader_is_passed_over_once():
    cluster = Cluster(delay=lambda *link: 0.15 if 2 in link else 0.005)
    cluster.latencies(30)
    assert len(cluster.rounds_with_a_view_change()) == 1


def test_a_slow_leader_and_a_dead_one_do_not_displace_each_other_for_ever():
    cluster = Cluster(adversaries={2: Schemer(lambda turn: 0.6)})
    cluster.simulator.crash(0)
    del cluster.heights[0]
    cluster.latencies(48)
    assert cluster.rounds_with_a_view_change()[-1] < 28


def test_a_network_that_slows_down_demotes_no_leader():
    delays = [0.005]
    cluster = Cluster(delay=lambda *link: delays[-1])
    cluster.latencies(16)
    delays.append(0.2)
    cluster.latencies(24)
    assert cluster.gave_up == set()


def test_busy_processors_and_uneven_links_cost_few_view_changes():
    cluster = Cluster(delay=(0.001, 0.05), cpu=lambda node: 0.02 if node < 2 else 1)
    simulator = cluster.simulator
    for _ in range(12):
        node, start = simulator.random.randrange(4), simulator.now + simulator.random.random() / 4
        simulator.at(start, partial(simulator.pause, node))
        simulator.at(start + 0.4, partial(simulator.resume, node))
        cluster.latencies(4)
    assert len(cluster.rounds_with_a_view_change()) <= 3
