"""A correct node's store passes, at whatever moment it is taken."""

import tempfile

import pytest
from audit_stores import Forgery, busy_run, simulator

import qofab
from qofab.audit import audit
from qofab.errors import StoreError, UsageError
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import Simulator
from qofab.testing.adversaries import EquivocatingSender, FalseClocks, Twins, Withholder


def assert_passes_in_full(run, node):
    result, last = audit(run.cluster, run.store(node)), run.deliveries(node)[-1]
    assert (result.finding, result.behind, result.node) == (None, 0, node)
    assert (result.height, result.digest) == (last.height, last.digest)
    assert result.payloads == len(run.delivered(node))
    return result


@pytest.mark.parametrize("consensus", ["pbft", "async", "host"])
@pytest.mark.parametrize("rule", ["stream", "paper"])
def test_every_record_of_every_node_is_checked(rule, consensus):
    run = busy_run(bursts=3, rule=rule, consensus=consensus)
    for node in range(4):
        result, keys = assert_passes_in_full(run, node), Forgery(run.store(node).writes).records
        assert result.rounds == sum(key.startswith(b"h/decision/") for key in keys)
        assert result.batches == sum(key.startswith(b"h/list/") for key in keys)


@pytest.mark.parametrize(("n", "kappa"), [(1, 0), (2, 1), (7, 2)])
def test_other_sizes_pass(n, kappa):
    assert_passes_in_full(busy_run(n, bursts=2, kappa=kappa), 0)


@pytest.mark.parametrize("adversary", [EquivocatingSender, FalseClocks, Twins, Withholder])
def test_faulty_peers_do_not_spoil_a_correct_nodes_store(adversary):
    assert_passes_in_full(busy_run(bursts=2, adversaries={3: adversary()}), 1)


@pytest.mark.parametrize("slow", [{"Bodies"}, {"Offer", "Echoes", "Resend"}])
def test_a_node_that_lags_is_behind_and_never_accused(slow):
    run = simulator(scheduler=lambda p: 1.0 if p.to == 0 and p.kind in slow else p.delay)
    for index in range(6):
        run.submit(b"%d" % index, to=[1, 2, 3] if index % 2 else None)
        run.run(0.2)
    run.settle()
    snapshot, results = MemoryStore(), []
    for write in run.store(0).writes:
        snapshot.write(write)
        results.append(audit(run.cluster, snapshot))
    assert [result.finding for result in results] == [None] * len(results)
    assert max(result.behind for result in results) > 1
    assert results[-1].payloads == 6


@pytest.mark.parametrize(
    "sizes", [[2**19, 2**19, 0], [2**19, 2**19, 0, 1], [2**19, 2**19 - 1, 7, 3], [2**20] * 3]
)
def test_a_round_may_be_split_by_bytes(sizes):
    run = simulator()
    run.submit(*(bytes([index]) * size for index, size in enumerate(sizes)))
    run.settle()
    assert_passes_in_full(run, 0)


def test_ids_that_have_left_memory_are_still_known_when_a_late_node_lists_them(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    run = simulator()
    run.network.partition([3])
    run.submit(b"0", b"1", b"2", to=[3])
    run.submit(*(b"%d" % index for index in range(36_000)), to=[0, 1, 2])
    run.run_until(lambda: len(run.delivered(0)) == 36_000)
    run.network.heal()
    run.settle()
    run.crash(2)
    for turn in range(3):  # Where a cycle is opened depends on positions, which stale ids shift.
        cycle = [b"cycle %d.%d" % (turn, index) for index in range(3)]
        for start, node in enumerate([0, 1, 3]):
            run.submit(*cycle[start:], *cycle[:start], to=[node])
        run.settle()
    files = set()
    result = audit(run.cluster, run.store(0), progress=lambda *_: files.update(tmp_path.iterdir()))
    assert (result.finding, result.behind, result.payloads) == (None, 0, 36_009)
    assert len(files) == 1
    assert not list(tmp_path.iterdir())


def test_a_snapshot_is_audited_while_its_node_goes_on(tmp_path):
    with SqliteStore(tmp_path / "store") as store:
        run = Simulator(store=lambda node: MemoryStore() if node else store)
        run.submit(b"before")
        run.settle()
        calls = []

        def go_on(done, total):
            calls.append((done, total))
            run.submit(b"during %d" % done)
            run.settle()

        with SqliteStore(tmp_path / "store", read_only=True) as snapshot:
            result = audit(run.cluster, snapshot, progress=go_on)
        assert (result.finding, result.payloads) == (None, 1)
        assert calls == [(done, result.rounds) for done in range(1, result.rounds + 1)]
        assert audit(run.cluster, store).payloads == 1 + result.rounds


def test_misuse_is_an_error_and_not_a_finding(tmp_path):
    run = busy_run(bursts=1)
    with pytest.raises(StoreError, match=f"another cluster, {run.cluster.fingerprint}"):
        audit(qofab.generate_cluster(4)[0], run.store(0))
    with pytest.raises(StoreError, match="no node has run on it"):
        audit(run.cluster, MemoryStore())
    with pytest.raises(UsageError, match="read_only=True"):
        audit(run.cluster, "node0.db")
    with pytest.raises(UsageError, match="must be a Cluster"):
        audit("cluster.toml", run.store(0))
    closed = SqliteStore(tmp_path / "store")
    closed.close()
    with pytest.raises(StoreError, match="closed"):
        audit(run.cluster, closed)
