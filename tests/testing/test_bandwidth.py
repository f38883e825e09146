"""Links with a rate and a bounded queue, and processors with a speed."""

import pytest

from qofab.cli import main
from qofab.errors import ConfigError
from qofab.testing import Adversary, Simulator, Traffic


class Ear(Adversary):
    """It has no replica behind it, so its links carry only what a test sends."""

    def start(self):
        self.heard = []

    def receive(self, sender, frame):
        if sender >= 5:
            self.heard.append((round(self.simulator.now, 6), len(frame)))

    def send(self, to, frame):
        pass


def two_ends(bandwidth):
    near, far = Ear(), Ear()
    simulator = Simulator(7, delay=0.1, adversaries={5: near, 6: far})
    simulator.network.bandwidth = bandwidth
    return simulator, near, far


def test_a_small_frame_waits_behind_a_large_one_but_not_for_the_other_direction():
    simulator, near, far = two_ends(8000)
    near.transmit(6, bytes(1000))
    near.transmit(6, bytes(10))
    far.transmit(5, bytes(20))
    simulator.run(0.5)
    assert simulator.network.traffic(5, 6) == Traffic(carried=0, dropped=0, queued=1010)
    simulator.run(1)
    assert far.heard == [(1.1, 1000), (1.11, 10)]
    assert near.heard == [(0.12, 20)]
    assert simulator.network.traffic(5, 6) == Traffic(carried=1010, dropped=0, queued=0)


@pytest.mark.parametrize(("limit", "value"), [("queue_bytes", 250), ("queue_frames", 3)])
def test_a_full_queue_drops_what_comes_next(limit, value):
    simulator, near, far = two_ends(8000)
    setattr(simulator.network, limit, value)
    for _ in range(5):
        near.transmit(6, bytes(100))
    simulator.run(1)
    assert len(far.heard) == 3
    assert simulator.network.traffic(5, 6) == Traffic(carried=300, dropped=200, queued=0)


def test_a_link_stays_in_order_when_its_limit_is_lifted():
    simulator, near, far = two_ends(lambda sender, to: 8000 if to == 6 else None)
    near.transmit(6, bytes(100))
    near.transmit(6, bytes(200))
    simulator.network.bandwidth = None
    near.transmit(6, bytes(300))
    simulator.run(1)
    assert far.heard == [(0.2, 100), (0.2, 200), (0.2, 300)]


def test_a_lost_frame_has_used_the_link():
    simulator, near, far = two_ends(8000)
    simulator.network.loss = 1
    near.transmit(6, bytes(100))
    simulator.run(1)
    assert (far.heard, simulator.network.traffic(5, 6).carried) == ([], 100)


def test_a_body_takes_as_long_as_its_link_needs():
    simulator = Simulator(4, delay=0.001)
    simulator.network.bandwidth = 8e6
    simulator.submit(payload := bytes(100_000), to=[0])
    simulator.settle()
    assert 0.1 < simulator.latency(payload) < 0.2


@pytest.mark.parametrize("bandwidth", [0, -1, float("nan"), "10M"])
def test_an_impossible_bandwidth_is_refused(bandwidth):
    with pytest.raises(ConfigError, match="bits a second"):
        Simulator(4).network.bandwidth = bandwidth


def test_a_crash_loses_what_the_node_had_not_sent():
    simulator = Simulator(4, bandwidth=1e6)
    simulator.submit(bytes(500_000), to=[0])
    simulator.run(0.2)
    before = simulator.network.traffic(0, 1)
    simulator.crash(0)
    simulator.run(10)
    assert before.queued >= 10_000
    assert simulator.network.traffic(0, 1) == Traffic(before.carried, before.queued, 0)


def latency_at(cpu, size=10):
    simulator = Simulator(4, delay=0, cpu=cpu)
    simulator.submit(payload := bytes(size))
    simulator.settle()
    return simulator.latency(payload)


def test_work_takes_a_time_that_follows_from_the_speed_and_the_bytes():
    assert latency_at(None) < latency_at(1) == latency_at(1) < latency_at(1, size=1_000_000)
    assert latency_at(0.1) > 5 * latency_at(1)
    assert latency_at(lambda node: 0.1 if node == 3 else None) > latency_at(1)


def test_a_crash_in_the_middle_of_a_turn_loses_no_payload():
    simulator = Simulator(4, cpu=0.01)
    simulator.run(1)
    simulator.submit(b"payload", to=[0])
    simulator.run(0.001)
    simulator.restart(0)
    simulator.settle()
    assert simulator.delivered() == [b"payload"]


def test_an_impossible_speed_is_refused():
    with pytest.raises(ConfigError, match="positive speed"):
        Simulator(4, cpu=0)


def test_the_command_can_give_every_seed_narrow_links(capsys):
    for options in [], ["--narrow"]:
        assert main(["simulate", "--seed", "39", *options]) == 0
        assert ("Mbit/s" in capsys.readouterr().out) == bool(options)
