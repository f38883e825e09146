"""What "pbft" and "async" both promise. `Net` checks safety at every step of every test."""

import attrs
import pytest
from forgery import boast
from vbc_network import PROTOCOLS, Net, cluster_of, is_valid

from qofab._base.limits import DECISIONS_A_PIECE, value_limit
from qofab._peers.positions import Position
from qofab.errors import UsageError
from qofab.events import Propose, Received, Start
from qofab.vbc import Decided, Vbc, verify_decision
from qofab.vbc._async._messages import Lock
from qofab.vbc._log import Behind, Decisions

pytestmark = pytest.mark.parametrize("consensus", PROTOCOLS)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7])
def test_each_round_decides_a_proposed_value_with_no_timer(consensus, n):
    net = Net(consensus, n, rounds=3)
    net.flush()
    for process in net.processes:
        assert process.decided == net.decisions
    for round in (1, 2, 3):
        assert net.decisions[round] in [b"%d:node %d" % (round, node) for node in range(n)]


@pytest.mark.parametrize(("n", "f"), [(4, 1), (6, 1), (7, 2), (7, 1)])
def test_rounds_end_while_f_nodes_are_silent(consensus, n, f):
    net = Net(consensus, n, f=f, faulty=range(f))
    net.finish(4)
    assert len(net.decisions) == 4


def test_nothing_is_decided_without_a_quorum(consensus):
    net = Net(consensus, faulty=[2, 3])
    net.run(30)
    assert net.decisions == {}


def test_a_value_of_the_largest_size_is_decided(consensus):
    net = Net(consensus, faulty=[0], rounds=0)
    value = b"1:".ljust(value_limit(4))
    for process in net.processes:
        process.handle(Propose(1, value))
    net.run_until(lambda: all(process.decided for process in net.processes))
    assert net.decisions == {1: value}


def test_an_invalid_value_is_blamed_and_never_decided(consensus):
    net = Net(consensus, faulty=[0], rounds=0)
    liar = Vbc(net.cluster, net.keys[0])
    liar.handle(Start())
    for effect in liar.handle(Propose(1, b"invalid")):
        for to in getattr(effect, "to", ()):
            net[to].handle(Received(0, effect.frame))
    net.finish(1)
    assert net.blamed() == {(0, "invalid value")}


@pytest.mark.parametrize("seed", range(4))
def test_rounds_end_under_heavy_loss_and_restarts_of_any_or_all_nodes(consensus, seed):
    net = Net(consensus, faulty=[3] * (seed % 2), seed=seed, rounds=4)
    net.passes = lambda sender, to, message: net.random.random() > 0.3
    for _ in range(12):
        for _ in range(net.random.randrange(60)):
            net.step() or net.fire_timer()
        for process in net.random.sample(net.processes, net.random.choice([1, len(net.correct)])):
            process.restart()
    net.finish()
    assert all(process.decided == net.decisions for process in net.processes)


def test_a_crash_between_any_two_effects_neither_signs_twice_nor_stalls(consensus):
    """The round needs the node, takes more than one view, and its value changes in the crash."""
    dead = {"pbft": 0, "async": _first_leader("async")}[consensus]
    for effects in range(1000):
        net = Net(consensus, faulty=[dead])
        victim = net.processes[0]
        victim.effects_to_live = effects
        net.finish()
        if victim.effects_to_live is not None:
            break
    assert 20 < effects < 999


def _first_leader(consensus):
    net = Net(consensus)
    net.finish()
    return int(net.decisions[1][-1:])


@pytest.mark.parametrize("walled", [False, True])
@pytest.mark.parametrize("n", [4, 5, 6, 8, 9])
def test_faulty_nodes_that_back_two_values_never_get_both_decided(consensus, n, walled):
    """Each has two processes, one for each half of the cluster. A wall keeps the halves apart."""
    faulty = range((n - 1) // 3)
    net = Net(consensus, n, faulty=faulty)
    side = {process: index % 2 for index, process in enumerate(net.processes)}
    side |= {net.add(node, f"twin {half}"): half for node in faulty for half in (0, 1)}
    net.passes = lambda sender, to, message: (
        side[sender] == side[to] or not (walled or sender.node in faulty or to.node in faulty)
    )
    net.run(1.5)
    for node in faulty:
        assert len({lock.digest for lock in net.messages(Lock, node) if lock.view == 0}) <= 1
        net.crash(node)
    net.passes = lambda sender, to, message: True
    net.finish()
    assert len({process.decided[1] for process in net.processes}) == 1


def test_a_node_that_was_shown_another_value_decides_that_of_the_quorum(consensus):
    leader = _first_leader(consensus)
    net = Net(consensus, faulty=[leader])
    victim, honest, other = net.processes[0], net.add(leader, "most"), net.add(leader, "one")

    def passes(sender, to, message):
        if other in (sender, to):
            return victim in (sender, to)
        if sender is honest:
            return to is not victim
        return to is not victim or not hasattr(message, "value")

    net.passes = passes
    net.run_until(lambda: net.decisions)
    assert not victim.decided and any(m.value == b"1:one" for _, m in net.sent if _has_value(m))
    net.crash(leader)
    net.passes = lambda sender, to, message: True
    net.finish()
    assert victim.decided == {1: b"1:most"}


def _has_value(message):
    return hasattr(message, "value")


def test_after_an_early_decider_all_decide_free_the_round_and_go_quiet(consensus):
    net = Net(consensus, faulty=[3])
    helper = net.add(3)
    net.passes = lambda sender, to, message: to is net[0] or not _is_commit(message, sender.node)
    net.run_until(lambda: net[0].decided)
    assert not net[1].decided and not net[2].decided
    net.flight.clear()
    net.processes.remove(helper)
    net.passes = lambda sender, to, message: True
    net.finish()
    net.run(3)  # The link to the node that fell silent is probed for two seconds.
    net.sent.clear()
    net.run(60)
    assert {type(message) for _, message in net.sent} == {Position}  # For the silent node.
    for process in net.processes:
        assert not list(process.store.scan(b"s/" + consensus.encode()))


def _is_commit(message, sender):
    return hasattr(message, "signature") and message.statement(sender).purpose == b"commit"


def test_an_idle_cluster_sets_no_timer(consensus):
    net = Net(consensus)
    net.finish(2)
    net.run(10)
    assert not net.flight and not any(process.timers for process in net.processes)


def test_a_node_far_behind_catches_up_and_then_carries_the_cluster(consensus):
    net = Net(consensus)
    late = net.processes.pop()
    net.finish(DECISIONS_A_PIECE + 2 if consensus == "pbft" else 8)
    net.flight.clear()
    net.crash(0)
    net.processes.append(late)
    late.timers = dict.fromkeys(late.timers, net.now)
    net.finish(net.rounds + 2)
    assert late.decided == net.decisions


def test_a_member_that_claims_a_huge_round_and_serves_nothing_holds_up_no_laggard(consensus):
    net = Net(consensus, faulty=[0])
    net.add(0)
    late = net.processes.pop(0)
    net.finish(3)
    net.flight.clear()
    net.crash(0)
    net.processes.append(late)
    late.restart()
    net.inject(0, [late.node], boast(2**62))
    assert net.messages(Behind, late.node)
    began = net.now
    net.finish()
    assert late.decided == net.decisions and net.now - began < 2


def test_catching_up_in_mid_round_keeps_the_votes(consensus):
    net = Net(consensus, faulty=[3])
    net.passes = lambda sender, to, message: not _is_commit(message, sender.node)
    net.flush()
    promised = [list(process.store.scan(b"s/")) for process in net.processes]
    net.inject(3, net.correct, boast(5))
    net.inject(3, net.correct, Decisions(()))
    assert len(net.messages(Behind)) == 3
    assert promised == [list(process.store.scan(b"s/")) for process in net.processes]
    net.passes = lambda sender, to, message: True
    net.finish()


def test_a_certificate_proves_only_its_own_round_value_and_cluster(consensus):
    net = Net(consensus)
    net.finish(2)
    first, second = net[0].vbc.decided(1), net[0].vbc.decided(2)
    assert verify_decision(net.cluster, first)
    for wrong in (
        attrs.evolve(first, round=2),
        attrs.evolve(first, value=b"1:other"),
        attrs.evolve(first, certificate=second.certificate),
        attrs.evolve(first, certificate=b"\2" + first.certificate[1:]),
        Decided(1, first.value, b""),
    ):
        assert not verify_decision(net.cluster, wrong)
    assert not verify_decision(attrs.evolve(net.cluster, kappa=1), first)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Propose(2, b"2:early"), "cannot propose for round 2"),
        (Propose(1, b"invalid"), "not valid"),
        (Propose(1, "1:text"), "must be bytes"),
        (Propose(1, b"1:" + bytes(value_limit(4))), "at most"),
    ],
    ids=["early", "invalid", "text", "large"],
)
def test_a_bad_proposal_is_refused_with_its_cause(consensus, event, cause):
    cluster, keys = cluster_of(consensus, 4)
    vbc = Vbc(cluster, keys[0], valid=is_valid)
    vbc.handle(Start())
    with pytest.raises(UsageError, match=cause):
        vbc.handle(event)
