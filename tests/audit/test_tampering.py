"""A changed, dropped or swapped record is reported with its height, checksums or not."""

import sqlite3
from contextlib import closing
from random import Random

import msgpack
import pytest
from audit_stores import Forgery, batch_key, busy_run, decision_key, simulator

import qofab
from qofab.audit import audit
from qofab.events import Propose, Start
from qofab.storage import MemoryStore, SqliteStore
from qofab.vbc import Vbc

SIGNED = (b"h/list/", b"h/decision/")
KINDS = {b"list": "batch", b"decision": "decision"}
BURSTS = 6


@pytest.fixture(scope="module", params=[("stream", "pbft"), ("paper", "async"), ("stream", "host")])
def run(request):
    """One height for each burst, and one batch in each list."""
    run = simulator(rule=request.param[0], consensus=request.param[1])
    for burst in range(BURSTS):
        run.submit(*(b"pay %d.%d" % (burst, index) for index in range(3)))
        run.run(1)
    assert audit(run.cluster, run.store(0)).rounds == len(run.deliveries(0)) == BURSTS
    return run


@pytest.fixture
def forgery(run):
    return Forgery(run.store(0).writes)


def set_key(serial):
    return b"h/echoes/" + bytes(8) + serial.to_bytes(8)


def assert_found(run, store, height, record, words):
    result = audit(run.cluster, store)
    assert (result.finding.height, result.finding.record) == (height, record)
    assert words in result.finding.problem
    assert result.height == height - 1
    assert height == 1 or result.digest == run.deliveries()[height - 2].digest


def test_the_forger_leaves_no_trace_of_its_own(run, forgery):
    forgery.mend()
    assert audit(run.cluster, forgery.store()) == audit(run.cluster, run.store(0))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"payloads": (b"pay 2.0", b"pay me", b"pay 2.2")}, "at index 1"),
        ({"payloads": (b"pay 2.1", b"pay 2.0", b"pay 2.2")}, "at index 0"),
        ({"payloads": (b"pay 2.0", b"pay 2.1"), "set_ends": (1, 2)}, "lacks the id"),
        ({"payloads": (), "set_ends": ()}, "lacks the id"),
        ({"payloads": (b"pay 2.0", b"pay 2.1", b"pay 2.2", b"more")}, "has 4 payloads"),
        ({"set_ends": (1, 3)}, "set ends than the order, first at 2"),
    ],
)
def test_a_changed_delivery_is_found_under_mended_digests(run, forgery, tmp_path, fields, words):
    forgery.change(3, **fields)
    forgery.mend()
    with SqliteStore(forgery.save(tmp_path / "store"), read_only=True) as store:
        assert_found(run, store, 3, "delivery", words)


def test_a_changed_digest_is_found(run, forgery):
    forgery.change(4, digest=bytes(32))
    assert_found(run, forgery.store(), 4, "delivery", "wrong digest")


def test_swapped_deliveries_are_found(run, forgery):
    forgery.deliveries[1:3] = forgery.deliveries[2], forgery.deliveries[1]
    assert_found(run, forgery.store(), 2, "delivery", "that of height 3")
    forgery.mend()
    assert_found(run, forgery.store(), 2, "delivery", "at index 0")


def test_a_dropped_delivery_is_found(run, forgery):
    del forgery.deliveries[3]
    forgery.mend()
    assert_found(run, forgery.store(), 4, "delivery", "at index 0")


def test_an_added_delivery_is_found(run, forgery):
    forgery.deliveries.append(forgery.deliveries[0])
    forgery.mend()
    assert_found(run, forgery.store(), BURSTS + 1, "decision", "the deliveries go on")


def test_every_dropped_batch_and_decision_is_found(run):
    keys = [key for key in Forgery(run.store(0).writes).records if key.startswith(SIGNED)]
    assert len(keys) == 5 * BURSTS
    for key in keys:
        forgery, record = Forgery(run.store(0).writes), KINDS[key.split(b"/")[1]]
        del forgery.records[key]
        forgery.mend()
        assert_found(run, forgery.store(), key[-1] + (record == "batch"), record, "is missing")


def test_a_flipped_bit_in_any_batch_or_decision_is_found(run):
    random = Random(1)
    for key, value in Forgery(run.store(0).writes).records.items():
        for _ in range(4 * key.startswith(SIGNED)):
            forgery, record = Forgery(run.store(0).writes), KINDS[key.split(b"/")[1]]
            flipped = int.from_bytes(value) ^ 1 << random.randrange(8 * len(value))
            forgery.records[key] = flipped.to_bytes(len(value))
            assert_found(run, forgery.store(), key[-1] + (record == "batch"), record, "")


def test_a_dropped_or_changed_set_of_echoes_is_found(run):
    for serial in msgpack.unpackb(run.store(0).get(batch_key(1, 2)))[1]:
        dropped, changed = Forgery(run.store(0).writes), Forgery(run.store(0).writes)
        del dropped.records[set_key(serial)]
        assert_found(run, dropped.store(), 3, "batch", "is missing")
        changed.edit(set_key(serial), [1], lambda echoes: echoes + echoes[:48])
        assert_found(run, changed.store(), 3, "batch", "a quorum signed")


@pytest.mark.parametrize(
    ("first", "second", "record"),
    [
        (decision_key(2), decision_key(5), "decision"),
        (batch_key(1, 1), batch_key(1, 2), "batch"),
        (batch_key(1, 1), batch_key(2, 1), "batch"),
    ],
)
def test_swapped_records_are_found(run, forgery, first, second, record):
    records = forgery.records
    records[first], records[second] = records[second], records[first]
    assert_found(run, forgery.store(), 2, record, "is replaced by")


@pytest.mark.parametrize("change", [lambda votes: votes[:2], lambda votes: votes[:1] * 3])
@pytest.mark.parametrize(
    ("key", "record"), [(decision_key(2), "decision"), (batch_key(0, 1), "batch")]
)
def test_a_certificate_without_a_quorum_is_found(run, forgery, key, record, change):
    forgery.edit(key, [-1], change)
    assert_found(run, forgery.store(), 2, record, "a quorum signed")


def test_a_certified_batch_from_another_run_breaks_the_chain(run, forgery):
    other = busy_run(bursts=2, rule=run.cluster.rule, consensus=run.cluster.consensus)
    batch, serials = msgpack.unpackb(other.store(0).get(batch_key(2, 1)))
    for serial in serials:
        forgery.records[set_key(1000 + serial)] = other.store(0).get(set_key(serial))
    forgery.records[batch_key(2, 1)] = msgpack.packb([batch, [1000 + each for each in serials]])
    assert_found(run, forgery.store(), 2, "batch", "does not follow")


def test_a_certified_decision_without_signed_clocks_is_found():
    (cluster, [key]), store = qofab.generate_cluster(1), MemoryStore()
    machine = Vbc(cluster, key, store)
    store.write(machine.handle(Start())[0])
    store.write(machine.handle(Propose(1, msgpack.packb([[[0, [0], bytes(64)]]])))[0])
    assert "signed vector clocks" in audit(cluster, store).finding.problem


@pytest.mark.parametrize("owner", [None, b"junk", 4])
def test_a_store_without_a_member_as_owner_is_found(run, forgery, owner):
    named = msgpack.packb([1, run.cluster.identity, owner])
    forgery.records[b"s/owner"] = named if owner == 4 else owner
    del forgery.records[b"s/key"]
    assert_found(run, forgery.store(), 1, "owner", "owner")


@pytest.mark.parametrize(
    ("statement", "key", "record"),
    [
        ("UPDATE deliveries SET value = CAST(value || 'x' AS BLOB) WHERE key = ?", 3, "delivery"),
        ("DELETE FROM deliveries WHERE key = ?", 3, "delivery"),
        ("DELETE FROM history WHERE key = ?", decision_key(3), "decision"),
        ("UPDATE history SET checksum = 0 WHERE key = ?", batch_key(3, 2), "batch"),
    ],
)
def test_damage_to_the_file_is_given_its_height(run, forgery, tmp_path, statement, key, record):
    with closing(sqlite3.connect(forgery.save(tmp_path / "store"))) as database, database:
        assert database.execute(statement, [key]).rowcount == 1
    with SqliteStore(tmp_path / "store", read_only=True) as store:
        assert_found(run, store, 3, record, "cannot be read")


def test_a_dropped_tail_is_found_where_the_node_signed_that_it_had_the_payloads(run, forgery):
    del forgery.deliveries[4:]
    forgery.mend()
    assert_found(run, forgery.store(), 5, "delivery", "node 0 signed that it had its payloads")


def test_a_dropped_tail_is_found_where_the_node_signed_that_it_had_the_batches(run, forgery):
    del forgery.deliveries[1:]
    for label in range(1, BURSTS):
        del forgery.records[batch_key(2, label)]
    forgery.mend()
    signers = [
        row[0]
        for round in range(2, BURSTS + 1)
        for row in msgpack.unpackb(msgpack.unpackb(forgery.records[decision_key(round)])[3])[0]
    ]
    forgery.edit(b"s/owner", [2], lambda node: signers[0])
    assert_found(run, forgery.store(), 2, "batch", f"node {signers[0]} signed for it")


def test_a_dropped_tail_of_relayed_payloads_looks_like_lag_until_it_is_long():
    run = simulator()
    for index in range(70):
        run.submit(b"%d" % index, to=[1])
        run.run(1)
    forgery = Forgery(run.store(0).writes)
    del forgery.deliveries[68:]
    assert_found(run, forgery.store(), 69, "delivery", "noted that it had reached height 70")
    forgery.mend()
    result = audit(run.cluster, forgery.store())
    assert (result.finding, result.height) == (None, 68)
    assert result.behind >= 2
    del forgery.deliveries[3:]
    assert_found(run, forgery.store(), 4, "delivery", "only after it has gone further")


def test_a_store_that_is_cut_back_consistently_passes_at_its_lower_height(run):
    writes = run.store(0).writes
    result = audit(run.cluster, Forgery(writes[: len(writes) // 2]).store())
    assert result.finding is None
    assert 0 < result.height < BURSTS
