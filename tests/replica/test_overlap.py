"""A node starts each round as it commits in the one before, and sends a batch on each beat."""

from collections import defaultdict

import pytest
from sweeps import first

from qofab._kernel.wire import from_frame
from qofab.testing import Simulator
from qofab.testing.clients import steady_client

DELAY = 0.02


class Watched:
    """A warmed-up cluster, with the rounds that each node has started and the frames to drop."""

    def __init__(self, delay=DELAY, **options):
        self.started = defaultdict(set)
        self.drop = lambda packet, content: False
        self.sim = Simulator(delay=delay, scheduler=self._schedule, **options)
        self.sim.run(1)

    def _schedule(self, packet):
        content = None
        if packet.kind in ("Status", "Prepare", "Commit") and not self.sim.operators.cluster.epoch:
            content = from_frame(self.sim.cluster, packet.frame)
            if packet.kind == "Status":
                self.started[packet.sender].add(content.round)
        return None if self.drop(packet, content) else packet.delay

    def load(self, delays, delay=DELAY):
        return steady_client(self.sim, 4 * delays, 4 / delay, spread=0)

    def frames(self):
        peers = [peer for node in range(4) for peer in self.sim.statistics(node).peers]
        return sum(peer.frames_sent for peer in peers)


@pytest.mark.parametrize("delay", [0.01, 0.15])
@pytest.mark.parametrize("timestamps", [False, True])
def test_under_load_a_payload_waits_at_most_a_round_of_three_delays(delay, timestamps):
    run = Watched(delay, timestamps=timestamps)
    payloads = run.load(24, delay)
    run.sim.settle()
    assert max(map(run.sim.latency, payloads[28:-12])) < 9.51 * delay


@pytest.mark.parametrize("timestamps", [False, True])
def test_a_node_starts_one_round_ahead_and_no_more(timestamps):
    run = Watched(timestamps=timestamps)
    run.drop = lambda packet, content: packet.kind == "Commit"
    run.load(12)
    run.sim.run(0.5)
    assert run.started[0] == {1, 2}


@pytest.mark.parametrize(
    ("delay", "cpu", "batches_a_round"),
    [(DELAY, None, 3), (0.001, None, 1), (0.001, 0.03, 1)],
    ids=["distant", "near", "busy processors are not distance"],
)
def test_a_batch_goes_on_each_beat_only_where_the_network_sets_the_pace(
    delay, cpu, batches_a_round
):
    run, offers = Watched(delay, cpu=cpu), []
    run.load(60, DELAY if cpu else delay)
    run.drop = lambda packet, content: (
        (packet.kind, packet.sender, packet.to) == ("Offer", 0, 1) and offers.append(packet)
    )
    run.sim.settle()
    assert round(len(offers) / max(run.started[0])) == batches_a_round


def test_the_rounds_end_with_the_load():
    run = Watched()
    run.load(12)
    run.sim.settle()
    run.sim.run(2)
    frames = run.frames()
    run.sim.run(30)
    assert run.frames() == frames
    assert max(run.started[0]) == len(run.sim.deliveries())


@pytest.mark.parametrize("early", [[0], [1, 2], [0, 1, 2, 3]], ids=str)
def test_a_round_still_ends_if_all_restart_after_some_have_started_the_next(early):
    run = Watched()
    run.drop = lambda packet, content: (
        packet.kind == "Commit" or (packet.kind == "Prepare" and packet.to not in early)
    )
    payloads = run.load(6)
    run.sim.run(10 * DELAY)
    assert [node for node in range(4) if 2 in run.started[node]] == early
    run.drop = lambda packet, content: packet.kind == "Commit" and content.view == 0
    for node in range(4):
        run.sim.restart(node)
    run.sim.run_until(lambda: run.sim.deliveries())
    run.drop = lambda packet, content: False
    run.sim.settle()
    assert (run.sim.delivered(), run.sim.faults) == (payloads, [])


def test_a_node_that_waits_long_for_commits_says_how_far_it_has_really_decided():
    """A peer that lags can take an early status to mean that the round before is decided."""
    run, told = Watched(), []

    def drop(packet, content):
        if packet.kind == "Position" and packet.sender == 0:
            told.append(from_frame(run.sim.cluster, packet.frame).round)
        return packet.kind == "Commit"

    run.drop = drop
    run.load(6)
    run.sim.run(0.9)
    assert 2 in run.started[0] and set(told) == {0}


@pytest.mark.parametrize("early", [[0], [0, 1, 2, 3]], ids=str)
def test_a_needless_round_runs_soon_so_that_no_old_time_is_left_for_a_later_block(early):
    """The second batches hold only what the first round delivers through the other lists."""
    run = Watched(timestamps=True)
    sim, payloads = run.sim, [b"%d" % node for node in range(4)]
    run.drop = lambda packet, content: (
        packet.kind == "Echoes" and bool(run.started) and packet.to not in early
    )
    for node in range(4):
        sim.submit(*payloads[:node], *payloads[node + 1 :], to=[node])
    sim.run_until(sim.deliveries)
    assert [node for node in range(4) if 2 in run.started[node]] == early
    run.drop = lambda packet, content: False
    sim.run(2)
    assert (run.started[0], sim.statistics(0).round, len(sim.deliveries())) == ({1, 2}, 3, 1)
    frames = run.frames()
    sim.run(30)
    assert run.frames() == frames
    sim.submit(b"later")
    sim.settle()
    assert sim.now - sim.blocks(0)[-1].time < 1


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("timestamps", "rounds"), [(True, 2), (False, 1)])
def test_with_timestamps_one_more_round_follows_a_replaced_leader(timestamps, rounds, restart):
    """Its successor may decide another cut than the one for which a node started early."""
    run = Watched(timestamps=timestamps)
    run.sim.crash(0)
    run.sim.submit(b"a")
    run.sim.run_until(lambda: all(map(run.sim.deliveries, [1, 2, 3])))
    for node in [1, 2, 3] * restart:
        run.sim.restart(node)
    run.sim.run(30)
    assert [run.sim.statistics(node).round - 1 for node in (1, 2, 3)] == [rounds] * 3


@pytest.mark.parametrize("phase", first(2, range(6)))
@pytest.mark.parametrize("by_mandate", [True, False])
def test_no_node_starts_a_round_after_an_epochs_last(by_mandate, phase):
    run = Watched(epoch_heights=None if by_mandate else 3 + phase)
    sim = run.sim
    run.load(40)
    sim.run((8 + phase) * DELAY)
    if by_mandate:
        sim.operators.approve(sim.operators.successor())
    sim.run_until(lambda: sim.operators.cluster.epoch)
    last = sim.statistics(0).round - 1
    assert max(map(max, run.started.values())) == last
