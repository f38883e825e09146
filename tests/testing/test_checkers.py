"""Each test plants a bug, and the simulator must catch it."""

import itertools
import random

import attrs
import pytest

from qofab import Cluster
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox
from qofab._ledger.sequencer import Sequencer
from qofab.audit import audit
from qofab.bcch._echoes import EchoTally
from qofab.bcch._lane import Lane
from qofab.bcch._sender import Sender
from qofab.ordering._stream import StreamRule
from qofab.testing import Adversary, SimulationError, Simulator
from qofab.testing._checkers.order import broken_promise
from qofab.testing.adversaries import EquivocatingLeader, EquivocatingSender, FalseEchoer, Silent
from qofab.testing.clients import steady_client
from qofab.vbc._pbft import Pbft


def caught(scenario, *bug):
    """The property that fails once the bug is planted. Without the bug, none does."""
    scenario()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SimulationError) as failure:
        patch.setattr(*bug)
        scenario()
    return failure.value.violated


def one_payload():
    sim = Simulator()
    sim.submit(b"a", b"b", to=[0])
    sim.settle(10)
    sim.submit(b"a", to=[0])
    sim.settle(10)


def test_a_quorum_one_too_small():
    def scenario():
        sim = Simulator(adversaries={0: EquivocatingLeader()})
        sim.submit(b"a")
        sim.settle()

    assert caught(scenario, Cluster, "quorum", 2) == "agreement"


def test_echoes_that_count_for_whichever_batch_a_node_holds():
    def scenario():
        sim = Simulator(adversaries={0: EquivocatingSender()})
        sim.network.scheduler = lambda packet: 0.01 if packet.sender == 0 else 0.05
        sim.submit(b"a", b"b")
        sim.settle(10)
        for node in sim.correct:
            assert audit(sim.cluster, sim.store(node)).finding is None

    def credulous(self, sender, label, digest):
        sets = [heard.set for _, heard in self._echoes[sender].get(label, {}).values()]
        return sets if len(sets) >= 3 else []

    scenario()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(EchoTally, "_quorum_of", credulous)
        scenario()


def test_a_false_echo_that_counts_unchecked():
    def scenario():
        sim = Simulator(delay=(0.01, 0.03), adversaries={0: FalseEchoer()})
        sim.network.partition([3])
        for number in range(12):
            sim.submit(b"%d" % number, to=[0, 1, 2])
            sim.run(0.3)
        sim.network.heal()
        sim.settle(30)

    def unchecked(self, heard):
        return True

    assert caught(scenario, EchoTally, "_holds", unchecked) == "no blame"


def test_a_view_change_that_forgets_its_lock():
    def scenario():
        def only_node_0_decides(packet):
            hidden = packet.kind == "Commit" and packet.to != 0 and sim.now < 1.1
            return None if hidden or (packet.sender == 0 and sim.now > 0.065) else packet.delay

        sim = Simulator(scheduler=only_node_0_decides)
        sim.submit(b"a")
        sim.settle()

    def forgetful(self, view):
        self._promises = attrs.evolve(self._promises, lock=None)
        change_view(self, view)

    change_view = Pbft._change_view
    assert caught(scenario, Pbft, "_change_view", forgetful) == "agreement"


def test_a_fair_set_closed_early():
    def cycle_with_a_faulty_list():
        # Whichever pair the cycle reverses, the three lists behind it may be the correct ones.
        for faulty in range(4):
            sim = Simulator(adversaries={faulty: Adversary()})
            for node in range(4):
                sim.submit(*([b"a", b"b", b"c", b"d"] * 2)[node : node + 4], to=[node])
            sim.settle()

    def hasty(self, entries):
        ids, _ = step(self, entries)
        return ids, list(range(1, len(ids) + 1))

    step = StreamRule.step
    assert caught(cycle_with_a_faulty_list, StreamRule, "step", hasty) == "fairness"


def test_no_relay():
    def scenario():
        sim = Simulator(adversaries={3: Silent()})
        sim.submit(b"z", to=[0, 1])
        sim.submit(b"a", b"b", b"c")
        sim.settle(30)

    def own_only(self, ids, *, own):
        if own:
            append(self, ids, own=own)

    append = Sender.append
    assert caught(scenario, Sender, "append", own_only) == "delivery"


def test_a_store_that_forgets_what_was_delivered():

    def scenario():
        sim = Simulator(1)
        for _ in range(2):
            sim.submit(b"a")
            sim.settle()

    assert caught(scenario, Journal, "heights", lambda self, ids: {}) == "no duplication"


def test_a_node_that_delivers_in_another_order():
    def shuffled(*arguments):
        delivery = next_delivery(*arguments)
        return attrs.evolve(delivery, payloads=delivery.payloads[:: next(directions)])

    next_delivery, directions = Sequencer.next_delivery, itertools.cycle([1, -1])
    assert caught(one_payload, Sequencer, "next_delivery", shuffled) == "total order"


def test_a_node_that_blames_a_correct_one():
    def suspicious(self, sender, statement, signature):
        self.blame(sender, "bad signature")

    assert caught(one_payload, Outbox, "authentic", suspicious) == "no blame"


def test_a_batch_that_is_sent_but_not_stored():
    def scenario():
        sim = Simulator()
        sim.submit(b"a", to=[0])
        sim.run(0)
        sim.restart(0)
        steady_client(sim, 1, rate=10**6, spread=0, to=[0])
        sim.settle()

    def careless(self):
        self.echoed += 1

    assert caught(scenario, Lane, "record_echo", careless) == "signing once"


@pytest.mark.parametrize("seed", range(200))
def test_the_fast_fairness_check_equals_the_definition(seed):
    rng = random.Random(seed)
    ids, f, kappa = [bytes([byte]) for byte in range(6)], rng.randrange(2), rng.randrange(2)
    blur = rng.choice([0.5, 2, 9])

    def blurred():
        return sorted(ids, key=lambda id: id[0] + rng.gauss(0, blur))[: rng.randint(4, 6)]

    orders = [blurred() for _ in range(rng.randint(3, 5))]
    set_of = {id: place // 2 for place, id in enumerate(blurred())}

    def b(m, other):
        return sum(m in order and other not in order[: order.index(m)] for order in orders)

    broken = [
        (m, other)
        for m, other in itertools.permutations(ids, 2)
        if b(m, other) > b(other, m) + 2 * f + kappa and set_of.get(other, 9) < set_of.get(m, 9)
    ]
    assert broken_promise(orders, set_of, f, kappa) in (broken or [None])
