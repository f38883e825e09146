"""Seeded changes are clean, and the checkers catch planted bugs."""

import pytest

from qofab._epochs import catchup
from qofab._epochs.archive import Openings, Outcome
from qofab._epochs.backlog import Backlog
from qofab._epochs.leaving import Leaving
from qofab.ordering._cuts import Mandate
from qofab.testing import SimulationError, Simulator
from qofab.testing._change_scenario import ChangeScenario
from qofab.testing.adversaries._forger import Forger


@pytest.mark.parametrize("seed", range(6))
def test_a_seed_with_changes_is_clean(seed):
    scenario = ChangeScenario(seed)
    scenario.run()
    assert scenario.simulator.operators.cluster.generation


class Usurper(Forger):
    def start(self):
        self.after(0.1, self._usurp)

    def _usurp(self):
        for to in self.simulator.correct:
            self._write(to, Mandate(bytes(self.simulator.cluster.successor(kappa=1)), ()))


class AllVoid(Forger):
    def send(self, to, frame):
        if isinstance(said := self._read(frame), Openings):
            void = [Outcome(None, (None,) * len(each.seeds)) for each in said.outcomes]
            self._write(to, Openings(said.start, tuple(void)))
        else:
            self.transmit(to, frame)


def cut_off_then_changed(members):
    sim = Simulator()
    sim.network.partition([0])
    sim.submit(b"only at node 0", to=[0])
    sim.at(2, sim.network.heal)
    sim.operators.approve(sim.operators.successor(members))
    sim.settle(20)


def usurped():
    sim = Simulator(adversaries={3: Usurper()})
    sim.operators.approve(sim.operators.successor(), [0])
    sim.run(2)


def joined_beside_a_liar():
    sim = Simulator(adversaries={0: AllVoid()})
    sim.submit(sim.seal(b"sealed"))
    sim.settle()
    sim.network.scheduler = lambda p: (
        None if p.kind == "Openings" and p.sender and sim.now < 5 else 0.01
    )
    sim.operators.approve(sim.operators.successor([0, 1, 2, 3, 4]))
    sim.settle(60)


def lose_the_backlog(patch):
    patch.setattr(Backlog, "prepend", lambda *arguments: None)


def retire_at_once(patch):
    patch.setattr(Leaving, "_offer", lambda self, link: self._retire())


def trust_any_mandate(patch):
    patch.setattr(Mandate, "holds", lambda *arguments: True)


def take_void_on_trust(patch):
    patch.setattr(catchup, "void_bits", lambda verdicts: 0)


@pytest.mark.parametrize(
    ("bug", "run", "violated"),
    [
        (lose_the_backlog, lambda: cut_off_then_changed([0, 1, 2, 3]), "delivery"),
        (retire_at_once, lambda: cut_off_then_changed([1, 2, 3, 4]), "delivery"),
        (trust_any_mandate, usurped, "approval"),
        (take_void_on_trust, joined_beside_a_liar, "one verdict"),
    ],
)
def test_a_planted_bug_is_caught(bug, run, violated, monkeypatch):
    run()
    bug(monkeypatch)
    with pytest.raises(SimulationError, match=f"{violated} violated"):
        run()
