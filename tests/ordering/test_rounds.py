"""The rounds of Algorithm 1, with the test as the broadcast channel and as consensus."""

import pytest

import qofab
from qofab.errors import UsageError
from qofab.events import Decide, Propose, Received, Send, Start, Submit
from qofab.ordering import RoundCut, Rounds, VectorClock


def of(kind, effects):
    return [effect for effect in effects if isinstance(effect, kind)]


def started(n):
    cluster, keys = qofab.generate_cluster(n, seed=1)
    nodes = [Rounds(cluster, key) for key in keys]
    for node in nodes:
        node.handle(Start())
    return nodes


def test_a_cut_is_what_more_than_f_of_the_decided_clocks_reach():
    nodes = started(4)
    clocks = [3, 1, 1, 0], [2, 2, 1, 0], [1, 5, 1, 9]
    sent = [of(Send, nodes[i].handle(VectorClock(clock))) for i, clock in enumerate(clocks)]
    assert not of(Propose, nodes[0].handle(Received(1, sent[1][0].frame)))
    [proposal] = of(Propose, nodes[0].handle(Received(2, sent[2][0].frame)))
    for node in nodes:
        assert of(RoundCut, node.handle(Decide(1, proposal.value))) == [RoundCut(1, (2, 2, 1, 0))]


def test_a_round_starts_only_once_n_minus_f_lists_have_grown():
    node = started(4)[0]
    assert not of(Send, node.handle(VectorClock([7, 7, 0, 0])))
    assert of(Send, node.handle(VectorClock([7, 7, 1, 0])))


def test_the_next_round_waits_for_more_and_a_decision_counts_once():
    [node] = started(1)
    [first] = of(Propose, node.handle(VectorClock([1])))
    assert not of(Propose, node.handle(Decide(1, first.value)))
    assert not of(RoundCut, node.handle(Decide(1, first.value)))
    assert [each.round for each in of(Propose, node.handle(VectorClock([2])))] == [2]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (VectorClock([1, 1]), "one for each node"),
        (VectorClock([-1]), "one for each node"),
        (VectorClock([1.5]), "one for each node"),
        (VectorClock([2**64]), "one for each node"),
        (VectorClock(2), "one for each node"),
        (VectorClock([0]), "only grow"),
        (Decide(1, b"no clocks"), "validity predicate"),
        (Received(0, b""), "another member"),
        (Submit([b"a"]), "does not take Submit"),
        (Start(), "only once"),
    ],
    ids=repr,
)
def test_misuse_names_its_cause_and_changes_nothing(event, cause):
    [node] = started(1)
    [proposal] = of(Propose, node.handle(VectorClock([1])))
    with pytest.raises(UsageError, match=cause):
        node.handle(event)
    assert of(RoundCut, node.handle(Decide(1, proposal.value))) == [RoundCut(1, (1,))]
