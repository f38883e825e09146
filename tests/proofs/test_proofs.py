"""Receipts and proven blocks as values: what verifies, and what a forger can and cannot do."""

import random
from hashlib import sha256

import attrs
import pytest

import qofab
from qofab._kernel.signing import Signer, Vote
from qofab._ledger.sequencer import GENESIS
from qofab._proofs.header import NO_TRAIL, Header, next_digest
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, seals_of, verify_void
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree
from qofab.errors import FormatError, UsageError
from qofab.events import Deliver, Opened
from qofab.sealing._envelope import committee_of, seal_with
from qofab.sealing._verdicts import block_of

CLUSTER, KEYS = qofab.generate_cluster(4, seed=1, block_version=1, epoch_heights=None)
SEED = bytes(range(32))
ENVELOPE = seal_with(committee_of(CLUSTER), SEED, b"secret", b"fee")
VOID = ENVELOPE[:-1]


def proofs(payloads, verdicts=None, signers=(0, 1), cluster=CLUSTER, bits=((), ())):
    ids = [sha256(payload).digest() for payload in payloads]
    delivery = Deliver(
        1, tuple(payloads), (len(ids),), next_digest(GENESIS, 1, b"".join(ids), [len(ids)])
    )
    block = block_of(cluster, delivery, verdicts or {}, 1_700_000_000_250, *map(frozenset, bits))
    header = Header.of(block, IdTree(b"".join(ids)).root, NO_TRAIL)
    statement = SignedHeader(header, ()).statement
    votes = [Vote(node, Signer(cluster, KEYS[node]).sign(statement)) for node in signers]
    signed = SignedHeader(header, tuple(votes))
    receipts = BlockReceipts(signed, b"".join(ids), seals_of(block))
    return block, receipts, ProvenBlock.of(block, signed, GENESIS)


def mixed():
    return proofs([b"a", VOID, ENVELOPE, b"b"], {1: None, 2: Opened(b"secret", b"fee", SEED)})


def damaged(data):
    """Each byte changed, each prefix, and one byte too many."""
    for at in range(len(data)):
        yield data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]
        yield data[:at]
    yield data + b"\0"


@pytest.mark.parametrize("count", [1, 2, 16, 17, 256, 257, 4096])
def test_a_receipt_proves_its_own_payload_and_place_only(count):
    payloads = [b"%d" % number for number in range(count)]
    _, receipts, _ = proofs(payloads)
    for index in {0, count - 1, *random.Random(count).choices(range(count), k=8)}:
        data = bytes(receipts.receipt(index))
        receipt = qofab.Receipt.from_bytes(data)
        assert (receipt.height, receipt.index, receipt.time) == (1, index, 1_700_000_000.25)
        assert len(data) <= 1805
        assert qofab.verify_receipt(CLUSTER, payloads[index], receipt)
        assert not qofab.verify_receipt(CLUSTER, b"%d" % (index + 1), receipt)
        for other in {index + 1, index ^ 16, index + 4096, -1}:
            moved = attrs.evolve(receipt, position=other)
            assert not qofab.verify_receipt(CLUSTER, payloads[index], moved)


def test_an_inner_hash_does_not_pass_for_an_id():
    receipt = proofs([b"%d" % number for number in range(40)])[1].receipt(0)
    shortened = attrs.evolve(receipt, path=receipt.path[1:])
    assert shortened.id == sha256(receipt.path[0]).digest()
    assert not qofab.verify_receipt(CLUSTER, receipt.path[0], shortened)


@pytest.mark.parametrize("signers", [(), (3,), (3, 3)])
def test_f_members_cannot_make_a_proof(signers):
    _, receipts, proven = proofs([b"a"], signers=signers)
    assert not qofab.verify_receipt(CLUSTER, b"a", receipts.receipt(0))
    assert not receipts.verify(CLUSTER)
    assert proven.verify(CLUSTER) is None


def test_a_receipt_of_another_cluster_with_the_same_keys_fails():
    other = attrs.evolve(CLUSTER, kappa=1)
    receipt = proofs([b"a"], cluster=other)[1].receipt(0)
    assert qofab.verify_receipt(other, b"a", receipt)
    assert not qofab.verify_receipt(CLUSTER, b"a", receipt)


def test_a_sealed_receipt_proves_the_envelope_and_what_it_held():
    block, receipts, _ = mixed()
    assert block.payloads == (b"a", b"secret", b"b")
    void, sealed, last = map(receipts.receipt, (1, 2, 3))
    assert (sealed.index, last.index, sealed.label) == (1, 2, b"fee")
    assert qofab.verify_receipt(CLUSTER, b"secret", sealed)
    assert qofab.verify_receipt(CLUSTER, ENVELOPE, sealed)
    assert not qofab.verify_receipt(CLUSTER, b"other", sealed)
    assert not qofab.verify_receipt(CLUSTER, VOID, void)
    assert verify_void(CLUSTER, VOID, void)
    assert not verify_void(CLUSTER, ENVELOPE, attrs.evolve(sealed, seal=None))


def test_an_envelope_that_someone_sealed_again_has_no_receipt_of_its_own():
    """The inner one is never opened, so its payload has no place in the block."""
    outer = seal_with(committee_of(CLUSTER), SEED[::-1], ENVELOPE, b"")
    receipt = proofs([outer], {0: Opened(ENVELOPE, b"", SEED[::-1])})[1].receipt(0)
    assert qofab.verify_receipt(CLUSTER, outer, receipt)
    assert not qofab.verify_receipt(CLUSTER, ENVELOPE, receipt)


@pytest.mark.parametrize(("position", "payload"), [(0, b"a"), (2, b"secret"), (2, ENVELOPE)])
def test_no_byte_of_a_receipt_can_change(position, payload):
    data = bytes(mixed()[1].receipt(position))
    assert qofab.verify_receipt(CLUSTER, payload, data)
    assert not any(qofab.verify_receipt(CLUSTER, payload, each) for each in damaged(data))


def test_no_byte_of_a_proven_block_can_change():
    block, _, proven = mixed()
    assert ProvenBlock.from_bytes(bytes(proven)).verify(CLUSTER) == block
    for data in damaged(bytes(proven)):
        try:
            read = ProvenBlock.from_bytes(data)
        except FormatError:
            continue
        assert read.verify(CLUSTER) is None


def test_a_gateway_cannot_keep_an_envelope_shut():
    assert attrs.evolve(mixed()[2], seeds={}).verify(CLUSTER) is None


def test_a_blocks_receipts_are_checked_against_its_root():
    receipts = mixed()[1]
    read = BlockReceipts.from_bytes(bytes(receipts))
    assert read == receipts
    assert read.verify(CLUSTER)
    assert read.positions[sha256(b"b").digest()] == 3
    assert not attrs.evolve(read, ids=read.ids[32:] + read.ids[:32]).verify(CLUSTER)


def test_version_1_of_the_formats_does_not_change():
    _, receipts, proven = mixed()
    hashes = [
        sha256(bytes(each)).hexdigest()[:16] for each in (receipts.receipt(2), receipts, proven)
    ]
    assert hashes == ["017ef3998ba1b036", "60cc2b0ca1cbe761", "2c484bf99bdba251"]
    assert attrs.evolve(CLUSTER, timestamps=True).fingerprint.startswith("5697-27c3-6b37-1575")


NEW = CLUSTER.successor()
PADDED, AGAIN, STOLEN = (
    seal_with(committee_of(NEW), seed, payload, b"fee")
    for seed, payload in [(SEED[::-1], b"padded"), (bytes(32), b"a"), (SEED, b"stolen")]
)


def with_repeats():
    verdicts = {1: None, 2: Opened(b"secret", b"fee", SEED), 3: Opened(b"a", b"fee", bytes(32))}
    verdicts |= {4: None, 6: Opened(b"padded", b"fee", SEED[::-1])}
    payloads = [b"a", VOID, ENVELOPE, AGAIN, STOLEN, b"secret", PADDED]
    return proofs(payloads, verdicts, cluster=NEW, bits=({3, 4, 5}, {1, 4}))


def test_a_repeat_proves_neither_a_place_nor_a_failure():
    receipts = BlockReceipts.from_bytes(bytes(with_repeats()[1]))
    for position, payload in (3, AGAIN), (3, b"a"), (4, STOLEN), (5, b"secret"):
        receipt = receipts.receipt(position)
        assert receipt.repeat and qofab.verify_repeat(NEW, payload, bytes(receipt))
        assert not qofab.verify_receipt(NEW, payload, receipt)
        assert not verify_void(NEW, payload, receipt)
    for position, index, payload in (2, 1, b"secret"), (6, 2, b"padded"), (6, 2, PADDED):
        receipt = receipts.receipt(position)
        assert qofab.verify_receipt(NEW, payload, bytes(receipt)) and receipt.index == index
        assert not qofab.verify_repeat(NEW, payload, receipt)


@pytest.mark.parametrize("payload", [b"padded", PADDED], ids=len)
def test_no_byte_of_a_version_2_receipt_can_change(payload):
    data = bytes(with_repeats()[1].receipt(6))
    assert not any(qofab.verify_receipt(NEW, payload, each) for each in damaged(data))


def test_a_follower_gets_the_entries_without_sealing_again(monkeypatch):
    block, _, proven = with_repeats()
    monkeypatch.setattr("qofab.sealing._envelope.CurveKey", lambda *_: pytest.fail("it was sealed"))
    read = ProvenBlock.from_bytes(bytes(proven)).verify(NEW)
    assert read == block and read.cluster == NEW and read.payloads == (b"a", b"secret", b"padded")
    assert [(entry.outcome, entry.label) for entry in read.entries] == [
        *[("plain", None), ("void", None), ("opened", b"fee"), ("repeat", b"fee")],
        *[("repeat", None), ("repeat", None), ("opened", b"fee")],
    ]


def test_errors_name_the_cause():
    data = bytes(mixed()[1].receipt(0))
    with pytest.raises(FormatError, match="a receipt: it is cut short"):
        qofab.Receipt.from_bytes(data[:-1])
    with pytest.raises(FormatError, match="version 2"):
        qofab.Receipt.from_bytes(b"R\2" + data[2:])
    with pytest.raises(UsageError, match="not from str"):
        qofab.Receipt.from_bytes(data.hex())
    with pytest.raises(UsageError, match="must be bytes"):
        qofab.verify_receipt(CLUSTER, "a", data)
