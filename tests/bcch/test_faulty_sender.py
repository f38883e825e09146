"""Node 3 is faulty, and node 0 is watched."""

from hashlib import sha256

import attrs
import pytest
from by_hand import Ring
from forgery import Member, sent

import qofab
from qofab import Limits
from qofab._kernel.signing import ECHO
from qofab.bcch._messages import RELAYED, Bodies, Echoes, Missing, Proof, Resend, Want
from qofab.events import Fault, Submit
from qofab.vbc._log import Behind, Decisions


def cluster_with_faulty_node(**arguments):
    ring = Ring(**arguments)
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    return ring, Member(ring.cluster, ring.keys[3])


def echoes(ring):
    """The labels of node 3's batches that node 0 has echoed."""
    joined = b"".join(each.echoes for each in sent(ring.cluster, ring.effects[0], Echoes))
    return [label for sender, label, _ in dict.fromkeys(ECHO.iter_unpack(joined)) if sender == 3]


def test_a_batch_is_echoed_once_its_bodies_are_here():
    ring, faulty = cluster_with_faulty_node()
    effects = ring.feed(0, faulty.says(faulty.offer(b"a", b"b")))
    assert len(sent(ring.cluster, effects, Want)) == 1
    ring.feed(0, faulty.says(Bodies((b"a", b"not asked for"))))
    assert not echoes(ring)
    ring.feed(0, faulty.says(Bodies((b"b",))))
    assert len(echoes(ring)) == 1
    assert ring.machines[0].statistics().pending_bytes == 2


@pytest.mark.parametrize("padding", [(), (b"",) * 4095])
def test_a_sender_cannot_draw_a_request_for_each_body(padding):
    ring, faulty = cluster_with_faulty_node()
    bodies = [b"%d" % number for number in range(20)]
    ring.feed(0, faulty.says(faulty.offer(*bodies)))
    for body in bodies:
        ring.feed(0, faulty.says(Bodies((body, *padding))))
    assert len(sent(ring.cluster, ring.effects[0], Want)) == 1
    assert len(echoes(ring)) == 1


@pytest.mark.parametrize("client_was_first", [False, True])
def test_a_full_answer_is_followed_by_one_request_for_the_rest(client_was_first):
    ring, faulty = cluster_with_faulty_node()
    large = bytes(2**20)
    ring.feed(0, faulty.says(faulty.offer(large, b"rest")))
    if client_was_first:
        ring.feed(0, Submit((large,)))
    for _ in range(2):
        ring.feed(0, faulty.says(Bodies((large,))))
    assert sent(ring.cluster, ring.effects[0], Want)[1:] == [Want(sha256(b"rest").digest())]


def test_after_a_short_answer_the_rest_is_asked_for_in_time():
    ring, faulty = cluster_with_faulty_node()
    ring.feed(0, faulty.says(faulty.offer(b"a", b"rest")))
    assert not sent(ring.cluster, ring.feed(0, faulty.says(Bodies((b"a",)))), Want)
    ring.tick(2)
    assert sent(ring.cluster, ring.effects[0], Want)[1:] == [Want(sha256(b"rest").digest())]


@pytest.mark.parametrize(
    ("body", "faults"), [(b"bad", []), (b"far too long", [Fault(3, "invalid payload")])]
)
def test_a_batch_with_an_invalid_body_is_not_echoed(body, faults):
    ring, faulty = cluster_with_faulty_node(validate=b"bad".__ne__, limits=Limits(max_payload=5))
    ring.feed(0, faulty.says(faulty.offer(body)))
    ring.feed(0, faulty.says(Bodies((body,))))
    assert ring.of(0, Fault) == faults
    assert [pause.node for pause in ring.machines[0].statistics().paused] == [3]
    assert not echoes(ring)


def test_a_sender_cannot_understate_its_bytes():
    ring, faulty = cluster_with_faulty_node()
    ring.feed(0, faulty.says(faulty.offer(b"four", b"more", size=3)))
    ring.feed(0, faulty.says(Bodies((b"four",))))
    ring.feed(0, faulty.says(Bodies((b"more",))))
    assert ring.of(0, Fault) == [Fault(3, "false size")]
    assert not echoes(ring)
    assert ring.machines[0].statistics().pending_bytes == 0


def test_past_its_share_a_sender_gets_no_echo_and_no_request():
    ring, faulty = cluster_with_faulty_node(limits=Limits(pending_payloads=2))
    first = faulty.offer(b"a", b"b")
    ring.feed(0, faulty.says(first))
    ring.feed(0, faulty.says(Bodies((b"a", b"b"))))
    second = faulty.offer(b"c", label=1, previous=first.batch.digest())
    assert not sent(ring.cluster, ring.feed(0, faulty.says(second)), Want)
    ring.submit(b"c")
    assert echoes(ring) == [0]


def test_a_relay_is_echoed_only_once_it_is_seen_in_a_certified_batch():
    ring, faulty = cluster_with_faulty_node()
    ring.feed(0, faulty.says(faulty.offer(b"a", origin=RELAYED)))
    ring.tick(2)
    assert not echoes(ring)
    ring.submit(b"a", to=[1])
    assert len(echoes(ring)) == 1


def test_a_batch_must_name_the_one_before():
    ring, faulty = cluster_with_faulty_node()
    ring.feed(0, Submit([b"a"]))
    ring.feed(0, faulty.says(faulty.offer(b"a", previous=b"x" * 32)))
    assert ring.of(0, Fault) == [Fault(3, "broken chain")]
    assert not echoes(ring)


@pytest.mark.parametrize("restart", [False, True])
def test_two_batches_for_one_label_are_evidence_and_get_one_echo(restart):
    ring, faulty = cluster_with_faulty_node()
    ring.feed(0, Submit([b"a", b"b"]))
    ring.feed(0, faulty.says(faulty.offer(b"a", b"b")))
    if restart:
        ring.restart(0)
    ring.feed(0, faulty.says(faulty.offer(b"b", b"a")))
    assert len(echoes(ring)) == 1
    [fault] = ring.of(0, Fault)
    assert (fault.node, fault.kind) == (3, "equivocation")
    assert qofab.verify_evidence(ring.cluster, fault)
    first, second = fault.evidence
    for false in [
        attrs.evolve(fault, node=1),
        attrs.evolve(fault, evidence=(first, first)),
        attrs.evolve(fault, evidence=(first,)),
        attrs.evolve(fault, evidence=(first, second[:-1] + bytes([second[-1] ^ 1]))),
    ]:
        assert not qofab.verify_evidence(ring.cluster, false)
    assert not qofab.verify_evidence(attrs.evolve(ring.cluster, kappa=1), fault)


def test_certificates_need_a_quorum_of_distinct_signers_on_that_batch():
    ring, faulty = cluster_with_faulty_node()
    offer, other = faulty.offer(b"a"), faulty.offer(b"b")
    one, two, own = (
        Member(ring.cluster, key).echo_set(offer.batch.echo()) for key in ring.keys[1:]
    )
    zero = Member(ring.cluster, ring.keys[0]).echo_set(offer.batch.echo())
    for sets in [(own, own, own), (one, own), (one, own, own), (one, one, two), (zero, one, two)]:
        ring.feed(0, faulty.says(Resend(Proof((offer.batch,), sets))))
    ring.feed(0, faulty.says(Resend(Proof((other.batch,), (one, two, own)))))
    assert ring.of(0, Fault) == [Fault(3, "bad certificate")] * 6
    assert ring.machines[0].statistics().pending == 0
    ring.feed(0, faulty.says(Resend(Proof((offer.batch,), (one, two, own)))))
    assert ring.machines[0].statistics().pending == 1


def certify(ring, faulty, offer):
    """As if the faulty node had the keys of nodes 1 and 2."""
    sets = tuple(Member(ring.cluster, key).echo_set(offer.batch.echo()) for key in ring.keys[1:])
    for message in (offer, Resend(Proof((offer.batch,), sets))):
        for node in range(3):
            ring.feed(node, faulty.says(message))
    ring.flow()
    return offer.batch.digest()


def test_a_list_cannot_grow_by_repeating_ids():
    ring, faulty = cluster_with_faulty_node()
    ring.submit(b"a", b"b")
    previous = certify(ring, faulty, faulty.offer(b"a", b"b", origin=RELAYED))
    ring.feed(0, faulty.says(faulty.offer(b"a", label=1, previous=previous, origin=RELAYED)))
    assert ring.of(0, Fault) == [Fault(3, "repeated entry")]
    assert len(echoes(ring)) == 1


@pytest.mark.parametrize("restart", [False, True])
def test_a_large_batch_of_repeated_and_delivered_ids_delivers_each_new_one_once(restart):
    ring, faulty = cluster_with_faulty_node()
    old, new = ([b"%s %d" % (age, number) for number in range(60)] for age in (b"old", b"new"))
    ring.submit(*old)
    offer = faulty.offer(*old, *new, b"", *new, b"", *old)
    for node in range(3):
        ring.feed(node, faulty.says(offer))
        ring.feed(node, faulty.says(Bodies((*old, *new, b""))))
    assert len(echoes(ring)) == 1
    if restart:
        ring.restart(0)
    certify(ring, faulty, offer)
    ring.tick(4)
    assert [ring.delivered(node) for node in range(3)] == [[*old, *new, b""]] * 3
    statistics = ring.machines[0].statistics()
    assert (statistics.pending, statistics.pending_bytes) == (0, 0)


def test_old_ids_get_a_sender_one_window_of_batches_and_one_empty_round():
    ring, faulty = cluster_with_faulty_node()
    old, previous = [b"%d" % number for number in range(100)], bytes(32)
    ring.submit(*old)
    for label, payload in enumerate(old[:40]):
        offer = faulty.offer(payload, label=label, previous=previous, origin=RELAYED)
        ring.feed(0, faulty.says(offer))
        assert (label in echoes(ring)) == (label < 32)
        previous = certify(ring, faulty, offer)
    assert ring.of(0, Fault)[0] == Fault(3, "stale entry")
    assert ring.machines[0].statistics().round == 3


def test_an_invalid_body_is_checked_once():
    checked = []
    ring, faulty = cluster_with_faulty_node(validate=checked.append)
    ring.feed(0, faulty.says(faulty.offer(b"a", b"b")))
    for _ in range(3):
        ring.feed(0, faulty.says(Bodies((b"a", b"b"))))
    assert checked == [b"a"]


@pytest.mark.parametrize(
    "question", [Missing(0, 0, 32), Behind(1, 65), Want(sha256(b"0").digest())]
)
def test_a_peer_gets_a_bounded_number_of_records_a_tick(question):
    ring, faulty = cluster_with_faulty_node()
    for number in range(3):
        ring.submit(b"%d" % number)

    def answers():
        effects = [effect for _ in range(700) for effect in ring.feed(0, faulty.says(question))]
        return len(sent(ring.cluster, effects, Resend | Decisions | Bodies))

    assert 100 < answers() <= 512
    ring.tick()
    assert answers() > 100
