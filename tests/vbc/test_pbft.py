"""The view change, the timeouts and the choice of leaders. Node v leads view v of round 1."""

from itertools import pairwise

import attrs
import pytest
from vbc_network import Net

from qofab.vbc._decision import commit_statement, value_digest
from qofab.vbc._pbft._messages import (
    Commit,
    LockedValue,
    Prepare,
    Proposal,
    ViewChange,
    prepare_statement,
)


def reports(net, round, view, locks=(None, None, None)):
    changes = [net.signed(i, ViewChange(round, view, lock, b"")) for i, lock in enumerate(locks)]
    return tuple(change.report(node) for node, change in enumerate(changes))


def lock(net, view, value, statement=prepare_statement, round=1):
    return LockedValue(
        view, view, value, net.certificate(statement(round, view, value_digest(view, value)))
    )


def prepares(net, proposer, value, reports, prepared=()):
    """Whether node 3 prepares what the leader of view 2 proposes."""
    net.inject(2, [3], net.signed(2, Proposal(1, 2, proposer, value, reports, prepared, b"")))
    return bool(net.messages(Prepare, 3))


@pytest.fixture
def net():
    return Net("pbft", faulty=[0, 1, 2], rounds=0)


def test_a_new_leader_needs_a_quorum_of_reports_for_its_own_view_and_round(net):
    good = reports(net, 1, 2)
    for stale in (reports(net, 1, 1), reports(net, 2, 2), good[:2], good[:1] * 3, ()):
        assert not prepares(net, 2, b"1:new", stale)
    assert [fault.kind for fault in net.faults] == ["unjustified proposal"] * 5
    assert prepares(net, 2, b"1:new", good)


def test_a_new_leader_must_propose_the_latest_lock_with_its_own_certificate(net):
    old, latest = lock(net, 0, b"1:old"), lock(net, 1, b"1:latest")
    shown = reports(net, 1, 2, [old, latest, None])
    hidden = (shown[0], attrs.evolve(shown[1], claim=None), shown[2])
    other_phase = lock(net, 1, latest.value, commit_statement).certificate
    other_round = lock(net, 1, latest.value, round=2).certificate
    assert not prepares(net, 2, b"1:new", shown)
    assert not prepares(net, 0, old.value, shown, old.certificate)
    assert not prepares(net, 0, old.value, hidden, old.certificate)
    for certificate in ((), old.certificate, other_phase, other_round):
        assert not prepares(net, 1, latest.value, shown, certificate)
    assert prepares(net, 1, latest.value, shown, latest.certificate)


def test_a_leader_with_no_value_of_its_own_proposes_a_lock_that_is_reported_last(net):
    for node, held in enumerate([None, None, lock(net, 0, b"1:locked")]):
        net.inject(node, [3], net.signed(node, ViewChange(1, 3, held, b"")))
    assert {proposal.value for proposal in net.messages(Proposal, 3)} == {b"1:locked"}


def test_only_the_leader_may_propose(net):
    net.inject(1, [3], net.signed(1, Proposal(1, 0, 1, b"1:mine", (), (), b"")))
    assert not net.messages(Prepare) and net.blamed() == {(1, "not the leader")}


def test_two_proposals_for_one_view_are_evidence(net):
    for value in (b"1:one", b"1:other"):
        net.inject(0, [3], net.signed(0, Proposal(1, 0, 0, value, (), (), b"")))
    assert len(net.messages(Prepare)) == 1 and net.blamed() == {(0, "equivocation")}


def test_a_view_change_that_claims_a_lock_without_proof_is_ignored():
    net = Net("pbft", faulty=[0])
    alone = net.certificate(prepare_statement(1, 0, value_digest(0, b"1:claimed")), [0])
    for certificate in ((), alone * 3):
        claim = ViewChange(1, 1, LockedValue(0, 0, b"1:claimed", certificate), b"")
        net.inject(0, net.correct, net.signed(0, claim))
    net.finish()
    assert net.decisions == {1: b"1:node 1"}
    assert net.blamed() == {(0, "unjustified view change")}


def test_nodes_locked_on_different_values_agree_after_a_third_crashes():
    net = Net("pbft")

    def passes(sender, to, message):
        """Node 0 alone locks in view 0, and is cut off; then node 1 alone locks in view 1."""
        if isinstance(message, Prepare):
            return to.node == message.view
        return sender.node != 0 or not isinstance(message, ViewChange)

    net.passes = passes
    net.run_until(lambda: net.messages(Commit, 1))
    assert [(m.view, m.digest) for node in (0, 1) for m in net.messages(Commit, node)[:1]] == [
        (0, value_digest(0, b"1:node 0")),
        (1, value_digest(1, b"1:node 1")),
    ]
    net.flight.clear()
    net.crash(3)
    net.passes = lambda sender, to, message: not (isinstance(message, Prepare) and message.view < 2)
    net.finish(2)
    assert net.decisions[1] == b"1:node 1"


def test_a_value_that_one_node_decided_survives_the_view_change_and_restarts():
    net = Net("pbft")
    net.passes = lambda sender, to, message: to.node == 0 or not isinstance(message, Commit)
    net.run_until(lambda: net.decisions)
    net.flight.clear()
    net.crash(0)
    for process in net.processes:
        process.restart()
    net.passes = lambda sender, to, message: not (isinstance(message, Commit) and message.view == 0)
    net.finish()
    assert net[1].decided == {1: b"1:node 0"} and net.messages(ViewChange)


def view_lengths(net, views):
    """Run one round in which the first `views` proposals are lost. How long did each last?"""
    net.passes = lambda sender, to, m: not (isinstance(m, Proposal) and m.view < views)
    net.rounds += 1
    times = [net.now]
    for view in range(1, views + 1):
        net.sent.clear()
        net.run_until(lambda view=view: any(m.view == view for m in net.messages(ViewChange)))
        times.append(net.now)
    net.finish()
    return [after - before for before, after in pairwise(times)]


def test_timeouts_grow_while_views_fail_and_shrink_back_when_rounds_are_quick():
    net = Net("pbft", rounds=0)
    assert view_lengths(net, 6) == pytest.approx([1, 1, 2, 2, 4, 4])
    assert view_lengths(net, 1) == pytest.approx([4])
    net.finish(net.rounds + 2)
    assert view_lengths(net, 1) == pytest.approx([1])


def test_a_dead_node_costs_one_timeout_in_many_rounds():
    net = Net("pbft", faulty=[0])
    net.finish(40)
    assert {change.round for change in net.messages(ViewChange)} == {1}
