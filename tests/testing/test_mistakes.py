"""Rules for each node and starts on an empty store, and planted bugs that they must find."""

import pytest
from sweeps import long

from qofab.bcch._echoer import Echoer
from qofab.errors import ConfigError, UsageError
from qofab.testing import Adversary, SimulationError, Simulator
from qofab.testing._scenarios.ordinary import Scenario


def test_rules_differ_by_node_and_change_during_a_run():
    sim = Simulator(validate=bytes.isdigit)
    sim.set_validate(bytes.isalnum, [0, 1])
    sim.set_admit(b"2".__ne__, [0])
    sim.submit(b"new", b"2")
    sim.run(10)
    assert sim.delivered() == []
    assert [pause.node for pause in sim.statistics(3).paused] == [0, 1]
    assert {(node, each.reason) for node, each in sim.refusals} == {
        (0, "not admitted"),
        (2, "invalid"),
        (3, "invalid"),
    }
    sim.set_validate(bytes.isalnum)
    sim.settle()
    assert sorted(sim.delivered()) == [b"2", b"new"]


def test_a_slow_validate_takes_its_time_in_slices():
    sim, times = Simulator(), []
    sim.set_validate(lambda payload: not times.append(sim.now), [0], seconds=0.002)
    payloads = [b"%d" % number for number in range(60)]
    sim.submit(*payloads, to=[0])
    sim.settle()
    assert sim.delivered() == payloads
    assert len(times) == 60
    assert 10 <= max(map(times.count, times)) <= 11
    assert times[-1] - times[0] >= 49 * 0.002


def test_impossible_rules_are_named():
    with pytest.raises(UsageError, match="no node 4"):
        Simulator().set_admit(None, [4])
    with pytest.raises(ConfigError, match="0 or more"):
        Simulator().set_validate(None, seconds=-1)


def test_a_node_goes_on_once_its_own_store_is_back():
    sim = Simulator()
    sim.submit(b"a")
    sim.settle()
    sim.restart(0, empty_store=True)
    sim.submit(b"b")
    sim.settle()
    assert sim.delivered(0) == [b"a"]
    sim.restart(0)
    sim.settle()
    assert sim.delivered(0) == [b"a", b"b"]


def test_a_payload_that_only_a_faulty_node_accepts_is_caught(monkeypatch):
    def run():
        sim = Simulator(validate=bytes.isdigit, adversaries={3: Adversary()})
        sim.set_validate(None, [3])
        sim.submit(b"invalid")
        sim.run(2)

    run()
    monkeypatch.setattr(
        Echoer, "_validate", lambda self: self._exchange.hold({**self._wish.arrived})
    )
    with pytest.raises(SimulationError, match="no correct node has accepted"):
        run()


def ban_for_ever(echoer, reason, id=None, error=None):
    echoer._lane.ban(())


@pytest.mark.parametrize(
    ("mistake", "bug", "violated"),
    [
        long("rules that differ", (Echoer, "_set_pause", ban_for_ever), {"delivery"}),
        ("passing exceptions", (Echoer, "_set_pause", ban_for_ever), {"delivery"}),
    ],
    ids=["a ban for a refusal", "a ban for an exception"],
)
def test_the_seeds_find_a_planted_bug(mistake, bug, violated, monkeypatch):
    monkeypatch.setattr("qofab.testing._scenarios.ordinary._TIME_TO_RECOVER", 20)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SimulationError) as failure:
        patch.setattr(*bug)
        for seed in range(300):
            scenario = Scenario(seed)
            if mistake in str(scenario) and "n=4 " in str(scenario):
                scenario.run()
    assert failure.value.violated in violated
    Scenario(seed).run()
