"""Sets of echoes: how they count, what proves a batch, and what proves a faulty echoer."""

import attrs
import pytest
from by_hand import Ring
from forgery import Member, sent

import qofab
from qofab._base.codec import encode
from qofab._base.limits import BATCHES_AHEAD
from qofab._kernel.signing import ECHO
from qofab._kernel.wire import from_frame
from qofab.audit import audit
from qofab.bcch import Bcch, Certified, verify_proof
from qofab.bcch._history import OldBatch
from qofab.bcch._messages import Bodies, Echoes, Missing, Offer, Proof, Resend
from qofab.events import Fault, Submit, TimerFired
from qofab.testing import Simulator

OTHER = ECHO.pack(1, 0, bytes(32))


@pytest.fixture
def ring():
    """Only what a test feeds reaches a node."""
    ring = Ring(machine=Bcch)
    ring.blocked = lambda sender, to, frame: True
    return ring


@pytest.fixture
def members(ring):
    return [Member(ring.cluster, key) for key in ring.keys]


def chain(sender, count):
    offers = [sender.offer(b"0")]
    for label in range(1, count):
        offers.append(sender.offer(b"%d" % label, label=label, previous=offers[-1].batch.digest()))
    return offers


def proof_of(offers, members):
    sets = [member.echo_set(OTHER, offers[-1].batch.echo()) for member in members[1:]]
    return Proof(tuple(offer.batch for offer in offers), tuple(sets))


def kind(ring, frame):
    return type(from_frame(ring.cluster, frame))


def labels(ring, node=0):
    return [batch.label for batch in ring.of(node, Certified) if batch.sender == 3]


def echoed(ring):
    joined = b"".join(each.echoes for each in sent(ring.cluster, ring.effects[0], Echoes))
    return [digest for sender, _, digest in ECHO.iter_unpack(joined) if sender == 3]


@pytest.mark.parametrize("n", [4, 16])
def test_an_idle_round_takes_one_set_of_each_node_and_stores_each_once(n):
    packets = []
    sim = Simulator(n, scheduler=lambda packet: packets.append(packet) or packet.delay)
    sim.run(1)
    sim.submit(b"a")
    sim.settle()
    assert sum(packet.kind == "Echoes" for packet in packets) == n * (n - 1)
    assert len(sim.store(0).history_keys(b"h/echoes/", b"h/echoes0", 1000)) == n


def test_a_batch_that_others_certify_first_is_still_echoed(ring, members):
    [offer] = chain(members[3], 1)
    ring.feed(0, members[3].says(offer))
    assert not echoed(ring)  # Its body is lacking.
    for member in members[1:3]:
        ring.feed(0, member.says(member.echoes(OTHER, offer.batch.echo())))
    assert (labels(ring), echoed(ring)) == ([0], [offer.batch.digest()])


def test_a_proof_that_overtakes_an_offer_does_not_cost_the_sender_an_echo(ring, members):
    """Node 3 shows its set only inside that proof. No tick may be needed."""
    [offer] = sent(ring.cluster, ring.feed(0, Submit([b"a"])), Offer)
    sets = tuple(members[node].echo_set(offer.batch.echo()) for node in (0, 1, 3))
    ring.feed(2, members[3].says(Resend(Proof((offer.batch,), sets))))
    ring.blocked = lambda sender, to, frame: 3 in (sender, to) or kind(ring, frame) is Missing
    ring.flow()
    assert all(Certified(0, 0, (offer.batch.ids,)) in ring.effects[node] for node in range(3))


def test_a_batch_that_only_one_node_can_certify_does_not_hold_up_that_nodes_list(ring, members):
    """Node 0 relays its id, so the others must fetch it before they echo, and without a tick."""
    offer = members[3].offer(b"a")
    for node in range(3):
        shown = attrs.evolve(offer, signature=bytes(64)) if node else offer
        ring.feed(node, members[3].says(shown))
        ring.feed(node, members[3].says(Bodies((b"a",))))
    ring.blocked = lambda sender, to, frame: 3 in (sender, to)
    ring.flow()
    for node in (1, 2):  # They may first have asked node 3.
        ring.feed(node, TimerFired("ask list 3"))
    ring.flow()
    assert all(Certified(0, 0, (offer.batch.ids,)) in ring.effects[node] for node in range(3))


def test_a_node_that_echoed_one_batch_never_echoes_the_other_that_is_certified(ring, members):
    first, second = members[3].offer(b"a"), members[3].offer(b"b")
    ring.feed(0, Submit([b"a", b"b"]))
    ring.feed(0, members[3].says(first))
    ring.feed(0, members[1].says(Resend(proof_of([second], members))))
    ring.restart(0)
    later = members[3].offer(b"a", label=1, previous=second.batch.digest())
    for offer in (second, later):
        ring.feed(0, members[3].says(offer))
    assert set(labels(ring)) == {0}
    assert echoed(ring) == [first.batch.digest()]
    [fault] = ring.of(0, Fault)
    assert fault.node == 3 and qofab.verify_evidence(ring.cluster, fault)


def test_an_offer_that_comes_again_is_answered_with_a_fresh_set(ring, members):
    offer = members[3].offer(b"a")
    ring.feed(0, Submit([b"a"]))
    for _ in range(2):
        ring.feed(0, members[3].says(offer))
    assert echoed(ring) == [offer.batch.digest()] * 2


@pytest.mark.parametrize("forger", [1, 3], ids=["an echoer", "the sender"])
def test_a_bad_signature_never_counts(ring, members, forger):
    offer = members[3].offer(b"a")
    said = {1: members[1].echoes(OTHER, offer.batch.echo()), 3: offer}
    ring.feed(0, Submit([b"a"]))
    for node, content in said.items():
        forged = attrs.evolve(content, signature=bytes(64)) if node == forger else content
        ring.feed(0, members[node].says(forged))
    assert (labels(ring), ring.of(0, Fault)) == ([], [Fault(forger, "bad signature")])
    ring.feed(0, members[forger].says(said[forger]))
    assert labels(ring) == [0]


@pytest.mark.parametrize("size", [0, ECHO.size + 1, 9 * ECHO.size])
def test_a_set_holds_from_one_to_two_n_whole_echoes(ring, members, size):
    ring.feed(0, members[1].says(members[1].echoes(bytes(size))))
    assert ring.of(0, Fault) == [Fault(1, "malformed")]


A, B = (ECHO.pack(3, 0, bytes([each]) * 32) for each in b"ab")


@pytest.mark.parametrize(
    "sets", [[[A], [B]], [[A, OTHER], [B]], [[OTHER, A], [B, OTHER]], [[A, B]]], ids=range(4)
)
def test_two_echoes_of_one_signer_for_one_slot_are_evidence(ring, members, sets):
    for echoes in sets:
        ring.feed(0, members[2].says(members[2].echoes(*echoes)))
    [fault] = ring.of(0, Fault)
    assert fault.node == 2 and qofab.verify_evidence(ring.cluster, fault)
    assert not qofab.verify_evidence(ring.cluster, attrs.evolve(fault, node=3))


def test_a_set_that_contradicts_itself_is_evidence_with_any_other(ring, members):
    for echoes in ([A, B], [B]):
        ring.feed(0, members[2].says(members[2].echoes(*echoes)))
    assert [qofab.verify_evidence(ring.cluster, each) for each in ring.of(0, Fault)] == [True] * 2


def test_two_honest_sets_cannot_be_dressed_up_as_evidence(ring, members):
    for echoes in ([A, OTHER], [B, OTHER]):
        ring.feed(0, members[2].says(members[2].echoes(*echoes)))
    [fault] = ring.of(0, Fault)
    honest = members[2].echoes(OTHER, A)
    exhibit = encode((1, honest.statement(2), honest.signature))
    for sets in [(), (A + OTHER, OTHER + A), (A + OTHER, B + OTHER), (A + OTHER, OTHER + A + B)]:
        framed = attrs.evolve(fault, evidence=(fault.evidence[0], exhibit, *sets))
        assert not qofab.verify_evidence(ring.cluster, framed)


def test_the_last_batch_of_a_piece_proves_all_and_is_passed_on_with_them(ring, members):
    offers = chain(members[3], 3)
    ring.feed(0, members[1].says(Resend(proof := proof_of(offers, members))))
    assert labels(ring) == [0, 1, 2]
    for batch in ring.of(0, Certified)[:3]:
        assert verify_proof(ring.cluster, ring.machines[0].proof(3, batch.label)) == batch
    answer = ring.feed(0, members[2].says(Missing(3, 0, 1)))
    assert sent(ring.cluster, answer, Resend) == [Resend(proof)]


def test_the_audit_passes_a_laggard_whose_pieces_reach_far_beyond_its_cut():
    ring = Ring()
    members = [Member(ring.cluster, key) for key in ring.keys]
    offers = chain(members[3], 2 * BATCHES_AHEAD - 1)
    for piece in (offers[: BATCHES_AHEAD - 1], offers[BATCHES_AHEAD - 1 :]):
        ring.feed(0, members[1].says(Resend(proof_of(piece, members))))
    result = audit(ring.cluster, ring.stores[0])
    assert (result.finding, result.batches) == (None, len(offers))


def test_a_piece_with_a_batch_that_the_next_does_not_name_is_refused(ring, members):
    offers = [members[3].offer(b"other"), *chain(members[3], 2)[1:]]
    ring.feed(0, members[1].says(Resend(proof_of(offers, members))))
    assert (labels(ring), ring.of(0, Fault)) == ([], [Fault(1, "bad certificate")])


def test_an_echo_does_not_count_from_the_middle_of_two_others(ring, members):
    [offer] = chain(members[3], 1)
    sets = [member.echo_set(bytes(8), offer.batch.echo(), bytes(40)) for member in members[1:]]
    ring.feed(0, members[1].says(Resend(Proof((offer.batch,), tuple(sets)))))
    assert (labels(ring), ring.of(0, Fault)) == ([], [Fault(1, "bad certificate")])


def test_a_proof_with_a_signature_for_each_echo_still_verifies(ring, members):
    offer = members[3].offer(b"a")
    votes = tuple(member.vote(offer.statement(3)) for member in members[1:])
    assert verify_proof(ring.cluster, b"\1" + encode(OldBatch(offer.batch, votes))).sender == 3
    assert verify_proof(ring.cluster, b"\1" + encode(OldBatch(offer.batch, votes[1:]))) is None
