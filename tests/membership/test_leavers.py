"""However far behind a leaver is, it learns that it has left, hands over, and may be stopped."""

from functools import partial
from hashlib import sha256

import attrs
import pytest
from simulated_changes import change, watch

from qofab import Limits, generate_cluster
from qofab._base.limits import LEAVER_GENERATIONS
from qofab._kernel.wire import to_frame
from qofab._membership import leaving
from qofab._membership.leaving import BacklogPiece, Farewell
from qofab.events import Dropped, Peers
from qofab.testing import Simulator
from qofab.testing.adversaries import Silent
from qofab.testing.adversaries._forger import Forger

OTHERS = [1, 2, 3]


def cut_off_with(sim, *payloads):
    sim.network.partition([0], range(1, 4))
    sim.submit(*payloads, to=[0])
    sim.run(0.1)


def retire(sim):
    sim.network.heal()
    sim.run_until(lambda: sim.statistics(0).standing == "retired", 60)
    sim.crash(0)
    sim.settle()


def test_a_leaver_that_alone_holds_the_certificate_serves_it():
    sim = Simulator(adversaries={3: Silent()})
    sim.network.scheduler = lambda p: None if p.kind == "ClosingVote" and p.to else 0.01
    change(sim, [1, 2, 3, 4])
    assert [sim.statistics(node).epoch for node in (1, 2, 4)] == [1, 1, 1]


def test_what_only_a_leaver_took_is_delivered_in_order_after_it_has_gone():
    sim = Simulator(limits=Limits(pending_payloads=3))
    cut_off_with(sim, b"a", b"b", b"c")
    change(sim, OTHERS, by=OTHERS, limits=Limits(pending_payloads=1))
    assert sim.statistics(0).standing == "member"
    retire(sim)
    assert sim.delivered(1) == [b"a", b"b", b"c"]


def test_an_idle_leaver_that_was_long_out_of_reach_is_still_told():
    sim = Simulator()
    sim.run(1)
    sim.network.partition([0])
    change(sim, OTHERS, by=OTHERS)
    sim.run(300)
    retire(sim)


def test_a_backlog_from_before_a_smaller_limit_is_handed_over_whole():
    sim, payloads = Simulator(), [b"%d" % index for index in range(17)]
    cut_off_with(sim, *payloads)
    change(sim, by=OTHERS, limits=Limits(pending_payloads=1))
    change(sim, OTHERS, by=OTHERS, limits=Limits())
    retire(sim)
    assert sim.delivered(1) == payloads


def test_a_leaver_reports_what_the_members_would_not_take(monkeypatch):
    monkeypatch.setattr(leaving, "_SHARES_A_MEMBER", 0)
    sim = Simulator()
    dropped = watch(sim, 0, Dropped)
    cut_off_with(sim, b"a")
    change(sim, OTHERS, by=OTHERS)
    retire(sim)
    assert dropped == [Dropped((sha256(b"a").digest(),), "left")]


class Spammer(Forger):
    """A leaver that has ever more to hand over."""

    def send(self, to, frame):
        if not isinstance(self._read(frame), BacklogPiece):
            self.transmit(to, frame)
            return
        for index in range(5):
            self._write(to, BacklogPiece(1, index, tuple(b"%d %d" % (index, i) for i in range(8))))


def test_a_removed_key_can_submit_only_four_shares_a_member():
    sim = Simulator(limits=Limits(pending_payloads=1), adversaries={0: Spammer()})
    change(sim, OTHERS, by=OTHERS, limits=Limits())
    sim.run(5)
    assert len(sim.delivered()) == 4 * 4


@pytest.mark.parametrize("large_bodies", [1, 3])
def test_a_leaver_cannot_bequeath_a_piece_that_its_heir_could_not_hand_on(
    monkeypatch, large_bodies
):
    class Stuffer(Forger):
        def send(self, to, frame):
            if not isinstance(self._read(frame), BacklogPiece):
                self.transmit(to, frame)
            elif to == 1:
                first = self.simulator.cluster
                large = [bytes(first.max_frame // large_bodies - 100)] * large_bodies
                room = first.max_frame - len(
                    to_frame(first, BacklogPiece(1, 0, (b"a", b"b", *large)))
                )
                large[0] += bytes(room)
                self._write(to, BacklogPiece(1, 0, (b"a", b"b", *large)))

    with_addresses = partial(generate_cluster, addresses=[f"node{n}:1" for n in range(5)])
    monkeypatch.setattr("qofab.testing._simulator.simulator.generate_cluster", with_addresses)
    sim = Simulator(5, limits=Limits(pending_payloads=1), adversaries={0: Stuffer()})
    sim.network.scheduler = lambda p: None if (p.sender, p.kind) == (1, "Offer") else 0.01
    change(sim, [1, 2, 3, 4], by=[1, 2, 3, 4])
    change(sim, [2, 3, 4], by=[2, 3, 4])
    sim.run_until(lambda: sim.statistics(1).standing == "retired", 60)


@pytest.mark.parametrize("epochs_before", [0, 3])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_leaver_whose_blocks_are_pruned_hands_over_without_them(epochs_before, restarts):
    def snapshot(node, block):
        sim.prune(node, block.height + 1)
        return b"state"

    def epochs(count):
        for _ in range(count):
            sim.submit(b"at %f" % sim.now, to=OTHERS)
            sim.run(2)

    sim = Simulator(epoch_heights=2, snapshot=snapshot)
    cut_off_with(sim, b"only at the leaver")
    epochs(epochs_before)
    change(sim, OTHERS, by=OTHERS)
    epochs(3)
    assert min(sim.statistics(node).floor for node in OTHERS) > 2
    if restarts:
        sim.network.scheduler = lambda p: None if p.kind == "BacklogAck" else 0.01
        sim.network.heal()
        sim.run_until(lambda: b"only at the leaver" in sim.delivered(), 60)
        sim.restart(0)
        sim.network.scheduler = None
    retire(sim)
    assert sim.delivered().count(b"only at the leaver") == 1
    sim.restart(0)
    sim.run(1)
    now = sim.statistics(0)
    assert (now.standing, now.height, now.stranded, now.fetching) == ("retired", 0, False, None)


def test_a_leaver_that_is_no_longer_heard_loses_nothing_if_its_key_is_taken_back():
    sim = Simulator()
    cut_off_with(sim, b"a")
    for _ in range(1 + LEAVER_GENERATIONS):
        change(sim, OTHERS, by=OTHERS)
    sim.network.heal()
    sim.run(10)
    assert (sim.statistics(0).epoch, sim.delivered()) == (0, [])
    change(sim, [*OTHERS, 0], by=OTHERS)
    sim.settle()
    assert sim.delivered(0) == [b"a"]


def test_only_a_newcomer_tries_an_address_that_a_leaver_names_and_only_one():
    class Mover(Forger):
        def send(self, to, frame):
            if isinstance(said := self._read(frame), BacklogPiece):
                for address in b"\xff", b"no port", b"here:1", b"there:2":
                    self._write(to, attrs.evolve(said, address=address))
            elif not isinstance(said, Farewell):
                self.transmit(to, frame)

    sim = Simulator(adversaries={0: Mover()})
    sim.network.scheduler = lambda p: None if (p.sender, p.kind) == (3, "BacklogAck") else 0.01
    successor = sim.operators.successor([*OTHERS, 4])
    told = {node: watch(sim, node, Peers) for node in (1, 4)}
    sim.operators.approve(successor)
    sim.run(2)
    found = {n: {m.address for each in told[n] for m in each.members if m} - {None} for n in told}
    assert found == {1: set(), 4: {"here:1"}}


def test_a_key_that_is_taken_back_is_a_member_again_and_can_leave_again():
    sim = Simulator()
    change(sim, OTHERS)
    change(sim, [*OTHERS, 0])
    cut_off_with(sim, b"a")
    change(sim, OTHERS, by=OTHERS)
    retire(sim)
    assert sim.delivered(1) == [b"a"]
