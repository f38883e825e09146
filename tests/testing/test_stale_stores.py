"""Starts on an older or empty store, and planted bugs that the checker of votes must find."""

from copy import deepcopy

import pytest

from qofab import Replica
from qofab._kernel.stamps import Stamps
from qofab.testing import SimulationError, Simulator
from qofab.testing._scenarios.changes import ChangeScenario
from qofab.testing._scenarios.history import HistoryScenario
from qofab.testing._scenarios.ordinary import Scenario


def skip_probation(patch):
    def replica(*arguments, probation, **keywords):
        return Replica(*arguments, probation=False, **keywords)

    patch.setattr("qofab.testing._simulator.host.Replica", replica)


def forget_the_peers_stamps(patch):
    patch.setattr(Stamps, "hear", lambda *_: None)


@pytest.mark.parametrize("store", ["older store", "empty store"])
@pytest.mark.parametrize("kind", [Scenario, ChangeScenario, HistoryScenario])
def test_the_seeds_of_each_kind_find_a_node_that_skips_probation(kind, store):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SimulationError) as failure:
        skip_probation(patch)
        for seed in range(400):
            if store in str(scenario := kind(seed)):
                scenario.run()
    assert failure.value.violated == "probation"
    kind(seed).run()


def restore_a_copy(*, heard_by):
    """Node 0 offers a batch that reaches only `heard_by`, and then loses it with its store."""
    sim = Simulator()
    sim.submit(b"before")
    sim.settle()
    copy = deepcopy(sim.store(0))
    sim.network.scheduler = lambda packet: (
        packet.delay if packet.to != 0 and (packet.sender != 0 or packet.to in heard_by) else None
    )
    sim.submit(b"lost", to=[0])
    for number in range(2):
        sim.run(0.2)
        sim.submit(b"%d" % number, to=[1])
    sim.run(1)
    sim.network.scheduler = None
    sim.restart(0, store=copy)
    sim.run(5)
    sim.restart(0)
    sim.settle()
    assert b"lost" in sim.delivered(0)


@pytest.mark.parametrize("bug", [skip_probation, forget_the_peers_stamps])
def test_a_second_vote_is_found_if_the_peers_heard_the_first(bug, monkeypatch):
    restore_a_copy(heard_by=[1, 2])
    bug(monkeypatch)
    with pytest.raises(SimulationError, match="could have told it"):
        restore_a_copy(heard_by=[1, 2])


def test_a_second_vote_is_excused_if_no_peer_heard_the_first():
    restore_a_copy(heard_by=[])
