"""Proofs that cross a change of members, made by hand: whose signatures count, and for whom."""

from hashlib import sha256

import attrs
import pytest

import qofab
from qofab._base.stream import ProtocolError
from qofab._kernel.signing import Signer, Vote
from qofab._ledger.sequencer import GENESIS
from qofab._proofs.closing import Closing
from qofab._proofs.header import NO_TRAIL, Header, next_digest
from qofab._proofs.receipt import seals_of
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree
from qofab.client._clusters import Clusters
from qofab.errors import FormatError
from qofab.events import Deliver, Opened
from qofab.sealing._envelope import Committee, committee_of, seal_with

FIRST, KEYS = qofab.generate_cluster(4, seed=1, epoch_heights=None)
NEW_KEYS = qofab.generate_cluster(4, seed=2)[1]
SECOND = FIRST.successor(members=map(qofab.make_member, NEW_KEYS[:2] + KEYS[2:]))
THIRD = SECOND.successor(members=map(qofab.make_member, NEW_KEYS))
SIGNERS = {FIRST: KEYS, SECOND: NEW_KEYS[:2] + KEYS[2:], THIRD: NEW_KEYS}
SEED = bytes(range(32))


def votes(cluster, statement, count):
    keys = SIGNERS[cluster][:count]
    return tuple(Vote(node, Signer(cluster, key).sign(statement)) for node, key in enumerate(keys))


def closing(cluster, successor, height, signers=None, count=3):
    header = Header(cluster.epoch, height, True, None, 0, bytes(32), bytes(32), NO_TRAIL, 0)
    unsigned = Closing(header, height, successor)
    return attrs.evolve(unsigned, votes=votes(signers or cluster, unsigned.statement, count))


CHANGES = closing(FIRST, SECOND, 10), closing(SECOND, THIRD, 20)


def proofs(height, signers, changes, sealed_for=None, sealed_to=None):
    """The receipt and the proven block of b"pay", alone at `height`."""
    payload, verdicts = b"pay", {}
    if sealed_for:
        payload = seal_with(committee_of(sealed_for), SEED, payload, b"")
        verdicts = {0: Opened(b"pay", b"", SEED)}
    id = sha256(payload).digest()
    delivery = Deliver(height, (payload,), (1,), next_digest(GENESIS, height, id, [1]))
    block = qofab.Block(delivery, verdicts, None, (height - 1) // 10, cluster=sealed_to or signers)
    header = Header.of(block, IdTree(id).root, NO_TRAIL)
    committee = sealed_to and committee_of(sealed_to)
    signed = SignedHeader(header, (), tuple(changes), committee, sealed_to and sealed_to.identity)
    signed = attrs.evolve(signed, votes=votes(signers, signed.statement, 2))
    receipt = qofab.BlockReceipts(signed, id, seals_of(block)).receipt(0)
    return bytes(receipt), bytes(qofab.ProvenBlock.of(block, signed, GENESIS))


def holds(cluster, proofs):
    receipt, block = proofs[0], qofab.ProvenBlock.from_bytes(proofs[1]).verify(cluster)
    assert qofab.verify_receipt(cluster, b"pay", receipt) == (block is not None)
    return block is not None and block.payloads == (b"pay",)


@pytest.mark.parametrize("file", [FIRST, SECOND, THIRD])
def test_any_file_of_the_chain_verifies_what_the_newest_members_sign(file):
    assert holds(file, proofs(21, THIRD, CHANGES))
    assert holds(file, proofs(21, THIRD, CHANGES, sealed_for=THIRD))
    assert holds(file, proofs(3, THIRD, CHANGES))
    assert not holds(qofab.generate_cluster(4, seed=3)[0], proofs(21, THIRD, CHANGES))


@pytest.mark.parametrize("file", [FIRST, THIRD])
def test_an_old_envelope_is_checked_with_the_committee_that_opened_it(file):
    assert holds(file, proofs(3, THIRD, CHANGES, sealed_for=FIRST, sealed_to=FIRST))
    assert not holds(file, proofs(3, THIRD, CHANGES, sealed_for=FIRST, sealed_to=SECOND))
    assert not holds(file, proofs(3, THIRD, CHANGES, sealed_for=FIRST))


def test_signers_from_the_cluster_one_height_off_are_refused():
    assert holds(FIRST, proofs(10, FIRST, [])) and holds(FIRST, proofs(11, SECOND, CHANGES[:1]))
    assert not holds(FIRST, proofs(11, FIRST, CHANGES[:1]))
    assert not holds(SECOND, proofs(11, FIRST, []))
    assert not holds(FIRST, proofs(11, FIRST, []))
    assert not holds(FIRST, proofs(21, SECOND, CHANGES[:1]))
    assert not holds(FIRST, proofs(10, SECOND, []))


@pytest.mark.parametrize(
    "changes",
    [
        CHANGES[1:],
        CHANGES[::-1],
        [closing(FIRST, SECOND, 10, count=2), CHANGES[1]],
        [closing(FIRST, SECOND, 10, signers=SECOND), CHANGES[1]],
        [CHANGES[0], closing(SECOND, THIRD, 20, signers=FIRST)],
        [closing(FIRST, THIRD, 10)],
    ],
    ids=["gap", "order", "no quorum", "self-appointed", "retired signers", "leap"],
)
def test_each_change_needs_a_quorum_of_the_cluster_just_before_it(changes):
    assert not holds(FIRST, proofs(21, THIRD, changes))


def test_a_proof_without_the_known_changes_holds_for_those_who_know_them():
    receipt = qofab.Receipt.from_bytes(proofs(21, THIRD, CHANGES)[0])
    shorter = attrs.evolve(receipt, signed=receipt.signed.since(1))
    assert len(bytes(receipt)) - len(bytes(shorter)) == len(bytes(CHANGES[0])) < 2500
    assert qofab.verify_receipt(SECOND, b"pay", bytes(shorter))
    assert not qofab.verify_receipt(FIRST, b"pay", bytes(shorter))


def test_no_byte_of_a_change_or_a_committee_can_be_altered():
    good = proofs(3, SECOND, CHANGES[:1], sealed_for=FIRST, sealed_to=FIRST)[0]
    assert qofab.verify_receipt(FIRST, b"pay", good)
    for at in range(0, len(good), 3):
        changed = good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]
        assert not qofab.verify_receipt(FIRST, b"pay", changed), at


def test_a_proof_cannot_be_padded_with_a_certificate_that_changes_nothing():
    padded = proofs(3, FIRST, [closing(FIRST, FIRST, 1, count=0)])[0]
    assert not qofab.verify_receipt(FIRST, b"pay", padded)


def test_a_cluster_with_deeply_nested_lists_is_a_format_error():
    rule = b"\xa6stream"
    with pytest.raises(FormatError):
        qofab.Cluster.from_bytes(bytes(SECOND).replace(rule, b"\x91" * 1010 + rule))


def test_a_client_that_knows_of_a_change_believes_no_later_block_from_the_retired_keys():
    clusters, rival = Clusters(SECOND), SECOND.successor(kappa=1)
    clusters.learn(CHANGES[1])
    clusters.vet(qofab.Receipt.from_bytes(proofs(21, THIRD, CHANGES[1:])[0]).signed)
    header = qofab.Receipt.from_bytes(proofs(21, SECOND, [])[0]).signed
    for changes in (), (closing(FIRST, FIRST, 1, count=0),), (closing(SECOND, rival, 20),):
        with pytest.raises(ProtocolError):
            clusters.vet(attrs.evolve(header, changes=changes))


def test_the_cluster_in_a_change_is_not_read_until_a_quorum_has_signed_it(monkeypatch):
    """Each key takes as long to check as several signatures."""
    unsigned = closing(FIRST, SECOND.successor(validate_version=77), 10, count=0)
    receipt = proofs(3, FIRST, [unsigned])[0]
    monkeypatch.setattr("msgpack.unpackb", lambda *_, **__: pytest.fail("it was read"))
    assert not qofab.verify_receipt(FIRST, b"pay", receipt)
    assert not qofab.Closing.from_bytes(bytes(unsigned)).verify(FIRST)


def test_a_change_must_state_its_successors_generation():
    data = bytearray(bytes(CHANGES[0]))
    data[2 + 128 + 8 + 3] += 1
    misstated = qofab.Closing.from_bytes(data)
    signed = attrs.evolve(misstated, votes=votes(FIRST, misstated.statement, 3))
    assert signed.generation == 2 and not signed.verify(FIRST)


@pytest.mark.parametrize("sealed_for", [FIRST, THIRD])
def test_nothing_is_sealed_for_a_committee_that_the_votes_do_not_cover(monkeypatch, sealed_for):
    """Sealing for the largest one takes seconds."""
    sealed_to = FIRST if sealed_for is FIRST else None
    good = qofab.Receipt.from_bytes(proofs(3, THIRD, CHANGES, sealed_for, sealed_to)[0])
    huge = Committee(FIRST.chain, 1365, (bytes(32),) * 4096)
    hostile = attrs.evolve(good, signed=attrs.evolve(good.signed, sealed_to=huge))
    monkeypatch.setattr("qofab.sealing._envelope.split", lambda *_: pytest.fail("it was sealed"))
    assert not qofab.verify_receipt(FIRST, b"pay", bytes(hostile))


def test_a_strangers_first_cluster_is_hashed_before_its_keys_are_checked(monkeypatch):
    assert qofab.Cluster.from_bytes(bytes(FIRST), identity=THIRD.chain) == FIRST
    assert qofab.Cluster.from_bytes(bytes(SECOND), identity=SECOND.identity) == SECOND
    monkeypatch.setattr("qofab.cluster.is_point", lambda key: pytest.fail("a key was checked"))
    odd = [b"", b"\x01", b"\x90", b"\x80", b"\x93\x01\x91\x80\x90", b"\x93\x01\x91\x01\x90"]
    for data in bytes(SECOND), b"\x93\x01\x90" + b"\x91" * 1010 + b"\x01", *odd:
        with pytest.raises(FormatError):
            qofab.Cluster.from_bytes(data, identity=FIRST.identity)
