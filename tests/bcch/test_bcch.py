from hashlib import sha256

import attrs
import pytest
from by_hand import Ring

import qofab
from qofab import Limits
from qofab.bcch import Bcch, Certified, Release, verify_proof
from qofab.errors import UsageError
from qofab.events import Refused, Start, Submit


def ids(*payloads):
    return tuple(sha256(payload).digest() for payload in payloads)


def list_of(ring, node, sender):
    batches = [each for each in ring.of(node, Certified) if each.sender == sender]
    assert [batch.label for batch in batches] == list(range(len(batches)))
    return tuple(id for batch in batches for id in batch.ids)


def test_it_runs_alone_with_no_store():
    cluster, keys = qofab.generate_cluster(1)
    channel = Bcch(cluster, keys[0])
    channel.handle(Start())
    assert Certified(0, 0, ids(b"a", b"b")) in channel.handle(Submit([b"a", b"b"]))


def test_all_nodes_get_each_list_in_order_and_relay_it():
    ring = Ring(machine=Bcch)
    payloads = [b"%d" % number for number in range(5000)]
    ring.submit(*payloads, to=[2])
    for node in range(4):
        assert all(list_of(ring, node, sender) == ids(*payloads) for sender in range(4))
        assert ring.machines[node].body(ids(b"4999")[0]) == b"4999"


def test_several_batches_are_in_flight_at_once():
    ring = Ring(machine=Bcch)
    ring.feed(0, Submit([b"%d" % number for number in range(6000)]))
    assert len([frame for _, to, frame in ring.frames if to == 1]) == 3


def test_a_list_goes_on_past_any_window():
    ring = Ring(machine=Bcch)
    for number in range(50):
        ring.submit(b"%d" % number, to=[0])
    assert len(list_of(ring, 3, 0)) == 50


def test_no_body_crosses_when_clients_send_to_all_nodes():
    ring = Ring(machine=Bcch)
    ring.submit(b"a long and recognisable body")
    assert len(ring.of(0, Certified)) == 4
    assert not any(b"recognisable" in frame for *_, frame in ring.carried)


def test_a_body_goes_only_to_the_node_that_lacks_it():
    ring = Ring(machine=Bcch)
    ring.submit(b"a long and recognisable body", to=[0, 1, 2])
    assert [to for _, to, frame in ring.carried if b"recognisable" in frame] == [3]


def test_a_proof_convinces_anyone_and_cannot_be_changed():
    ring = Ring(machine=Bcch)
    ring.submit(b"a", to=[1])
    proof = ring.machines[3].proof(1, 0)
    assert verify_proof(ring.cluster, proof) == Certified(1, 0, ids(b"a"))
    assert verify_proof(attrs.evolve(ring.cluster, kappa=1), proof) is None
    for place in range(len(proof)):
        changed = proof[:place] + bytes([proof[place] ^ 1]) + proof[place + 1 :]
        assert verify_proof(ring.cluster, changed) is None
    assert verify_proof(ring.cluster, b"") is None
    with pytest.raises(UsageError, match="not certified"):
        ring.machines[3].proof(1, 1)


def test_a_node_that_missed_a_list_fetches_it():
    ring = Ring(machine=Bcch)
    ring.blocked = lambda sender, to, frame: to == 3
    ring.submit(b"a", to=[0])
    ring.blocked = lambda sender, to, frame: sender == 0
    ring.tick(4)
    assert list_of(ring, 3, 0) == ids(b"a")
    assert ring.machines[3].body(ids(b"a")[0]) == b"a"


def test_a_release_frees_the_share():
    ring = Ring(machine=Bcch, limits=Limits(pending_payloads=1))
    ring.submit(b"a", b"b")
    assert ring.of(0, Refused) == [Refused((b"b",), "full")]
    for node in range(4):
        ring.feed(node, Release(ids(b"a")))
    ring.submit(b"a", b"b")
    assert list_of(ring, 1, 0) == ids(b"a", b"b")
    with pytest.raises(UsageError, match="once"):
        ring.feed(0, Release(ids(b"a")))
