"""Seeded changes are clean, and the checkers catch planted bugs."""

from functools import partial

import attrs
import pytest
from simulated_changes import change

from qofab._base.ids import ids_of
from qofab._kernel.mandate import Mandate
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Settled
from qofab._ledger.chain import Chain
from qofab._membership.backlog import Backlog, Drops
from qofab._membership.leaving import Leaving
from qofab._proofs.closing import Closing
from qofab._sync.archive import Contents
from qofab._sync.closings import Closings
from qofab.bcch._intake import Intake
from qofab.events import Dropped
from qofab.testing import SimulationError, Simulator
from qofab.testing._scenarios.changes import ChangeScenario
from qofab.testing._simulator.rules import SimulatedJudge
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


def all_void(content):
    void = attrs.evolve(content.outcome, seeds=(None,) * len(content.outcome.seeds))
    return attrs.evolve(content, outcome=void)


class AllVoid(Forger):
    def send(self, to, frame):
        if isinstance(said := self._read(frame), Contents):
            self._write(to, Contents(said.start, tuple(map(all_void, said.contents))))
        else:
            self.transmit(to, frame)


class FalseCloser(Forger):
    """Hands a laggard a certificate with another successor."""

    def send(self, to, frame):
        if isinstance(said := self._read(frame), Closings):
            other = self.simulator.cluster.successor(kappa=1)
            false = attrs.evolve(Closing.from_bytes(said.closings[0]), successor=other)
            self._write(to, attrs.evolve(said, closings=(bytes(false),)))
        else:
            self.transmit(to, frame)


def cut_off_then_changed(members, **changes):
    sim = Simulator(validate={0: None, 1: lambda payload: False})
    sim.network.partition([0])
    sim.submit(b"only at node 0", to=[0])
    sim.at(2, sim.network.heal)
    sim.operators.approve(sim.operators.successor(members, **changes))
    sim.settle(20)


def submitted_in_two_epochs():
    sim = Simulator()
    sim.submit(b"twice")
    sim.settle()
    change(sim)
    sim.submit(b"twice", b"once")
    sim.settle(20)


def replaced_while_down():
    sim = Simulator()
    sim.crash(3)
    change(sim, [0, 1, 2, 4], by=range(3))
    sim.submit(b"after", to=[0])
    sim.settle(20)


def woken_by_a_liar():
    sim = Simulator(5, adversaries={0: FalseCloser()})
    sim.crash(4)
    change(sim, by=range(4))
    sim.network.scheduler = lambda p: 0.01 if p.sender in (0, 4) else 0.5
    sim.restart(4)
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
        None if p.kind == "Contents" and p.sender and sim.now < 5 else 0.01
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
    append = Chain.append_block
    patch.setattr(Chain, "append_block", lambda *arguments: append(*arguments[:4]))


def drop_the_backlog(patch):
    def carry(self, payloads):
        return Settled(len(payloads), [Dropped(tuple(ids_of(payloads)), "invalid")])

    patch.setattr(Intake, "carry", carry)


def drop_in_silence(patch):
    patch.setattr(Drops, "report", lambda *arguments: None)


def keep_the_old_validate(patch):
    first = {}
    use_version = SimulatedJudge.use_version
    patch.setattr(
        SimulatedJudge, "use_version", lambda j, c: use_version(j, first.setdefault(j, c))
    )


def forget_the_delivered(patch):
    patch.setattr("qofab._ledger.lineage.next_window", lambda before, cluster, first: (first,))


def keep_the_old_numbers(patch):
    patch.setattr(Outbox, "send", lambda self, *frame, **how: self.peers.send(*frame, **how))


def trust_any_certificate(patch):
    patch.setattr(Closing, "verify", lambda *arguments: True)


STAYS = partial(cut_off_then_changed, [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("bug", "run", "violated"),
    [
        (lose_the_backlog, STAYS, "delivery"),
        (drop_the_backlog, STAYS, "delivery"),
        (drop_in_silence, partial(STAYS, validate_version=1), "delivery"),
        (keep_the_old_validate, partial(STAYS, validate_version=1), "validity"),
        (forget_the_delivered, submitted_in_two_epochs, "no duplication"),
        (keep_the_old_numbers, replaced_while_down, "members only"),
        (trust_any_certificate, woken_by_a_liar, "one successor"),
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
