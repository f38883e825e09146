"""A node on an old copy of its store, or on an empty one, never votes twice."""

import copy

import attrs
import pytest
from by_hand import Ring
from forgery import Member, sent

import qofab
from qofab._kernel.journal import Journal
from qofab._kernel.wire import HEADER_SIZE, from_frame, type_of
from qofab._peers.positions import Position
from qofab._sync.closings import Closings
from qofab.events import Approve, Fault, Halt, Received, Submit, Withdraw
from qofab.storage import MemoryStore
from qofab.vbc._decision import Decision, decision_key
from qofab.vbc._log import Decisions


def votes(ring, node):
    return [m for m in sent(ring.cluster, ring.effects[node], object) if hasattr(m, "signature")]


def restored(consensus="pbft", *, empty=False):
    """Node 3 starts on a store that lacks its votes for the second payload."""
    ring = Ring(consensus=consensus)
    ring.submit(b"before")
    backup = MemoryStore() if empty else copy.deepcopy(ring.stores[3])
    ring.submit(b"after")
    ring.stores[3], ring.effects[3] = backup, []
    ring.restart(3)
    return ring


@pytest.mark.parametrize("empty", [False, True])
@pytest.mark.parametrize("consensus", ["pbft", "async"])
def test_a_restored_node_halts_without_a_vote_though_clients_send(consensus, empty):
    ring = restored(consensus, empty=empty)
    ring.submit(b"meanwhile")
    ring.tick(3)
    [halt] = ring.of(3, Halt)
    assert "once the others have ended epoch 0" in halt.reason
    assert votes(ring, 3) == []
    assert [ring.of(node, Fault) for node in range(3)] == [[], [], []]
    assert ring.delivered(0) == [b"before", b"after", b"meanwhile"]


@pytest.mark.parametrize("empty", [False, True])
def test_it_takes_part_again_on_that_store_once_the_epoch_has_ended(empty):
    ring = restored(empty=empty)
    ring.flow()
    assert ring.of(3, Halt)
    for node in range(3):
        ring.feed(node, Approve(ring.cluster.successor()))
    ring.tick(12)
    ring.restart(3)
    ring.blocked = lambda sender, to, frame: 0 in (sender, to)
    ring.flow()
    ring.tick(4)
    ring.submit(b"needs node 3", to=[3])
    ring.tick(12)
    assert ring.delivered(1) == [b"before", b"after", b"needs node 3"]
    assert len(ring.of(3, Halt)) == 1


def test_peers_remember_the_stamp_across_a_restart_of_all():
    ring = restored()
    ring.frames.clear()
    for node in range(4):
        ring.restart(node)
    ring.submit(b"later")
    ring.tick(4)
    assert [len(ring.of(node, Halt)) for node in range(4)] == [0, 0, 0, 1]
    assert ring.delivered(0)[-1] == b"later"


def test_a_copy_that_lacks_no_vote_goes_on():
    ring = Ring()
    ring.submit(b"a")
    backup = copy.deepcopy(ring.stores[3])
    for _ in range(2):
        ring.restart(3)
        ring.tick(4)
    ring.stores[3] = backup
    ring.restart(3)
    ring.submit(b"b", to=[3])
    assert (ring.delivered(3), ring.of(3, Halt)) == ([b"a", b"b"], [])


def test_a_faulty_peer_cannot_halt_a_node_with_a_stamp_of_its_own_making():
    ring = Ring()
    ring.submit(b"a")
    stamps = {sender: frame[9 : HEADER_SIZE - 1] for sender, _, frame in ring.carried}
    said = next(from_frame(ring.cluster, f) for *_, f in ring.carried if type_of(f) is Position)
    for stamp in (b"\xff" * 24, bytes(4) + b"\xff" * 6 + stamps[3][10:], stamps[0], b""):
        ring.feed(3, Member(ring.cluster, ring.keys[0]).says(attrs.evolve(said, stamp=stamp)))
    assert ring.of(3, Halt) == []


def test_answers_to_an_earlier_life_do_not_end_probation():
    ring = Ring()
    old = [(s, frame) for s, to, frame in ring.carried if to == 3 and type_of(frame) is Position]
    ring.submit(b"a")
    replica = qofab.Replica(ring.cluster, ring.keys[3], store := MemoryStore())
    for event in (qofab.events.Start(), Submit([b"b"]), *(Received(*each) for each in old)):
        for effect in replica.handle(event, now=1000.0):
            if isinstance(effect, qofab.events.Persist):
                store.write(effect)
    assert len(old) >= 6 and replica.statistics().on_probation


def test_a_node_tells_each_peers_version():
    assert [peer.version for peer in Ring().machines[0].statistics().peers] == [
        qofab.__version__
    ] * 3


def restarted_after_its_epoch(*, empty):
    ring = restored(empty=empty)
    ring.flow()
    for node in range(3):
        ring.feed(node, Approve(ring.cluster.successor()))
    ring.tick(12)
    ring.stores[3], ring.effects[3] = MemoryStore() if empty else ring.stores[3], []
    ring.restart(3)
    return ring


def takes_part(ring):
    ring.flow()
    ring.blocked = lambda sender, to, frame: 0 in (sender, to)
    ring.tick(4)
    ring.submit(b"needs node 3", to=[3])
    ring.tick(12)
    return ring.delivered(1)[-1] == b"needs node 3"


def test_it_does_not_halt_while_the_proof_that_its_epoch_has_ended_is_slow_to_come():
    """Behind peers that have pruned, that proof comes only with a whole snapshot."""
    ring = restarted_after_its_epoch(empty=False)
    ring.blocked = lambda sender, to, frame: type_of(frame) is Closings
    ring.flow()
    ring.tick(60)
    assert ring.of(3, Halt) == [] and takes_part(ring)


def test_a_faulty_peer_cannot_halt_it_with_its_votes_of_an_epoch_that_has_ended():
    ring = restarted_after_its_epoch(empty=True)
    stored = (Journal(each).require(decision_key(1), Decision) for each in ring.stores[:3])
    decision = next(each for each in stored if 3 in [vote.signer for vote in each.certificate])
    ring.feed(3, Member(ring.cluster, ring.keys[0]).says(Decisions((decision,))))
    assert ring.of(3, Halt) == [] and takes_part(ring)


def test_a_copy_that_lacks_a_withdrawal_does_not_approve_again():
    ring = Ring()
    successor = ring.cluster.successor()
    ring.feed(3, Approve(successor))
    ring.flow()
    backup = copy.deepcopy(ring.stores[3])
    ring.feed(3, Withdraw(successor))
    ring.flow()
    ring.stores[3] = backup
    ring.restart(3)
    ring.flow()
    assert len(ring.of(3, Halt)) == 1
