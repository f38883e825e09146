"""Envelopes at the end of an epoch. The simulator's checkers watch verdicts and secrecy."""

from functools import partial
from random import Random

import attrs
import pytest
from sweeps import first

import qofab
from qofab._sync.archive import Contents
from qofab.audit import audit
from qofab.sealing import _envelope as sealed
from qofab.sealing._envelope import committee_of
from qofab.testing import Simulator
from qofab.testing._cheats import cheat
from qofab.testing.adversaries import FalseWitness, LyingOpener, Saboteur, Silent, Thief
from qofab.testing.adversaries._forger import Forger

CHANGES = [[0, 1, 2, 3], [3, 2, 1, 0], [0, 1, 4, 3], [4, 1, 5, 3], [0, 1, 2, 3, 4], [0, 1, 2]]
OPENING = "Shares", "Seeds", "WantShares"


def run_a_change(seed):
    """Node 3 may be faulty, and one other node misses the opening of the last blocks."""
    random = Random(seed)
    members, victim = random.choice(CHANGES), random.randrange(3)
    liar = random.choice([LyingOpener, LyingOpener, Saboteur, Thief, Silent, FalseWitness, None])
    sim = Simulator(
        seed=seed,
        adversaries={3: liar()} if liar else {},
        delay=(0.002, 0.02),
        reorder=True,
        loss=random.choice([0, 0, 0.1]),
        timestamps=random.random() < 0.3,
        limits=qofab.Limits(pending_payloads=random.choice([2, 100])),
    )
    successor, sent = sim.operators.successor(members), {}

    def submit():
        cluster, text = sim.operators.cluster, b"%d" % len(sent)
        nodes = [node for node in sim.operators.members if node in sim.correct]
        to = random.choice([sim.operators.members, [random.choice(nodes)]])
        spoilt = cheat(committee_of(cluster), text, random)
        envelope = spoilt if random.random() < 0.2 else sim.seal(text)
        sent[envelope] = text
        sim.submit(envelope, to=to)

    def approve():
        if sim.operators.cluster != successor:
            sim.operators.approve(successor)

    for _ in range(8):
        sim.at(random.uniform(0, 0.45), submit)
    start, end = random.uniform(0.05, 0.4), random.uniform(0.6, 2)
    sim.at(random.uniform(0.15, 0.3), approve)
    sim.at(end + 0.1, approve)  # A node that crashed may have lost the first.
    match random.choice(["deaf to shares", "crashed", "cut off", "all restart"]):
        case "deaf to shares":
            sim.network.scheduler = lambda p: (
                None if p.to == victim and p.kind in OPENING and sim.now < end else p.delay
            )
        case "crashed":
            sim.at(start, partial(sim.crash, victim, random.randrange(9)))
            sim.at(end, partial(sim.restart, victim))
        case "cut off":
            sim.at(start, partial(sim.network.partition, [victim]))
            sim.at(end, sim.network.heal)
        case "all restart":
            for node in sim.correct:
                sim.at(start + 0.1, partial(sim.restart, node))
    leavers = {*sim.correct} - {*members}
    while leavers:
        sim.run_until(lambda: any(sim.statistics(n).standing == "retired" for n in leavers))
        for node in [n for n in leavers if sim.statistics(n).standing == "retired"]:
            leavers.remove(node)
            sim.crash(node)
    sim.settle()
    submit()
    sim.settle()
    return sim, successor, sent


@pytest.mark.parametrize("seed", first(6, range(200)))
def test_each_envelope_opens_or_is_proven_void_or_is_refused(seed):
    sim, successor, sent = run_a_change(seed)
    members = [node for node in sim.operators.members if node in sim.correct]
    refused = {payload for _, refusal in sim.refusals for payload in refusal.payloads}
    for turn, (envelope, text) in enumerate(sent.items()):
        if envelope not in sim.delivered():
            assert envelope in refused
            continue
        receipt = bytes(sim.receipt(envelope, members[turn % len(members)]))
        for file in sim.cluster, successor:
            assert qofab.verify_receipt(file, text, receipt) == (text in sim.opened())
            assert qofab.verify_void(file, envelope, receipt) == (text not in sim.opened())
    for node in sim.correct:
        result = audit(successor, sim.store(node))
        assert (result.finding, result.unopened) == (None, 0)


class SeedSpoiler(Forger):
    """Answers each request for blocks many times, with only the last seed wrong."""

    def send(self, to, frame):
        if not isinstance(content := self._read(frame), Contents):
            self.transmit(to, frame)
            return
        outcome = content.contents[0].outcome
        spoilt = attrs.evolve(outcome, seeds=(*outcome.seeds[:-1], bytes(32)))
        for _ in range(10):
            self._write(
                to, Contents(content.start, (attrs.evolve(content.contents[0], outcome=spoilt),))
            )


def test_a_laggard_takes_no_wrong_seed_and_seals_nothing_again(monkeypatch):
    sim = Simulator(adversaries={0: SeedSpoiler()})
    sim.crash(3)
    sim.submit(*[sim.seal(b"%d" % number) for number in range(5)], to=[1, 2])
    sim.settle()
    sim.operators.approve(sim.operators.successor(), [0, 1, 2])
    sim.run(1)
    sim.network.partition([3], [1, 2])
    monkeypatch.setattr(sealed.CurveKey, "exchange", lambda *_: pytest.fail("it was sealed again"))
    sim.restart(3)
    sim.run(3)
    assert len(sim.delivered(3)) == 5 and sim.opened(3) == []
    sim.network.heal()
    sim.run_until(lambda: len(sim.opened(3)) == 5)
