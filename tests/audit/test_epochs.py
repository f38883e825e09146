"""Audit and explain on the stores of a chain that has changed its members and its parameters."""

from contextlib import AsyncExitStack
from types import SimpleNamespace

import attrs
import pytest
import trio
import trio.testing
from audit_stores import Forgery, decision_key, recorded

import qofab
from qofab.audit import audit, explain
from qofab.cli import main
from qofab.errors import StoreError, UsageError
from qofab.testing import Simulator
from qofab.transports.memory import MemoryNetwork

STAYER, LEAVER, NEWCOMER = 1, 0, 4


async def live():
    """Epoch 0 has four nodes, epoch 1 five and a time, and epoch 2 four others and no time."""
    first, keys = qofab.generate_cluster(4, seed=1)
    keys += qofab.generate_cluster(1, seed=2)[1]
    second = first.successor(members=map(qofab.make_member, keys), timestamps=True)
    third = second.successor(members=second.members[1:], timestamps=False, rule="paper")
    clusters, network, stores = [first, second, third], MemoryNetwork(first), []
    async with AsyncExitStack() as stack:
        nodes = []
        for key, cluster in zip(keys, [first] * 4 + [second], strict=True):
            stores.append(recorded())
            opening = qofab.open_node(cluster, key, network.transport(key, cluster), stores[-1])
            nodes.append(await stack.enter_async_context(opening))
        for epoch, members in enumerate([nodes[:4], nodes, nodes[1:]]):
            sealed = qofab.seal(clusters[epoch], b"sealed %d" % epoch)
            for payloads in [b"a%d" % epoch, sealed, sealed[:-1]], [b"b%d" % epoch]:
                for node in members:
                    await node.submit(*payloads)
                await trio.sleep(2)
            for node in members if epoch < 2 else ():
                await node.approve(clusters[epoch + 1])
            await trio.sleep(5)
    return SimpleNamespace(clusters=clusters, stores=stores)


@pytest.fixture(scope="module")
def chain():
    return trio.run(live, clock=trio.testing.MockClock(autojump_threshold=0))


def forgery_of(chain, node):
    return Forgery(chain.stores[node].writes)


def mended(forgery):
    """With the digests chained again, and the working state kept."""
    records = dict(forgery.records)
    forgery.mend()
    forgery.records = records
    return forgery.store()


@pytest.mark.parametrize("file", range(3))
def test_every_store_passes_with_any_file_of_the_chain(chain, file):
    results = [audit(chain.clusters[file], store) for store in chain.stores]
    assert [each.finding for each in results] == [None] * 5
    assert [each.node for each in results] == [0, 0, 1, 2, 3]
    assert [each.fetched for each in results] == [0, 0, 0, 0, 2]
    last = forgery_of(chain, STAYER).deliveries[-1]
    for each in results[1:]:
        assert (each.epoch, each.height, each.digest, each.behind) == (2, 8, last.digest, 0)
        assert (each.payloads, each.opened, each.void) == (12, 3, 3)
    assert (results[LEAVER].height, results[LEAVER].behind) == (6, 0)


@pytest.mark.parametrize("node", [STAYER, LEAVER, NEWCOMER])
def test_a_store_passes_after_each_write_of_the_hand_over(chain, node):
    store, heights = recorded(), set()
    for write in chain.stores[node].writes:
        store.write(write)
        if write.deliveries or any(key.startswith(b"h/clos") for key, _ in write.records):
            result = audit(chain.clusters[0], store)
            assert result.finding is None
            heights.add(result.height)
    assert {3, 6} <= heights


def test_a_file_of_another_chain_or_of_a_rival_successor_is_refused(chain):
    with pytest.raises(StoreError, match="another cluster"):
        audit(qofab.generate_cluster(4)[0].successor(), chain.stores[STAYER])
    finding = audit(chain.clusters[0].successor(kappa=1), chain.stores[STAYER]).finding
    assert finding.record == "closing" and "not for the cluster file's" in finding.problem


@pytest.mark.parametrize(
    ("node", "height", "proved_below"), [(STAYER, 2, 2), (STAYER, 5, 5), (NEWCOMER, 2, 1)]
)
def test_an_altered_payload_is_found_with_or_without_its_round(chain, node, height, proved_below):
    forgery = forgery_of(chain, node)
    forgery.change(height, payloads=(b"forged",))
    for store in forgery.store(), mended(forgery):
        finding = audit(chain.clusters[0], store).finding
        assert (finding.record, finding.height) == ("delivery", proved_below)


def test_dropping_an_epochs_rounds_hides_no_forgery(chain):
    forgery = forgery_of(chain, STAYER)
    for key in [key for key in forgery.records if key.startswith(b"h/list/")]:
        if int.from_bytes(key[7:15]) == 1:
            del forgery.records[key]
    result = audit(chain.clusters[0], forgery.store())
    assert (result.finding, result.fetched) == (None, 2)
    forgery.records[b"h/time/" + (5).to_bytes(8)] = b"\1"
    assert audit(chain.clusters[0], forgery.store()).finding.record == "header"


@pytest.mark.parametrize("node", [STAYER, NEWCOMER])
def test_a_false_void_in_a_closed_epoch_cannot_be_hidden(chain, node):
    forgery = forgery_of(chain, node)
    forgery.edit(b"h/seeds/" + (1).to_bytes(8), [1, 0], lambda seed: None)
    assert audit(chain.clusters[0], forgery.store()).finding.record == "verdict"
    forgery.edit(b"h/marks/" + (1).to_bytes(8), [1], lambda marks: marks[:35] + marks[70:])
    assert audit(chain.clusters[0], forgery.store()).finding.record == "header"
    del forgery.records[b"s/opened"]
    assert audit(chain.clusters[0], forgery.store()).finding.record == "verdict"


def test_a_forged_certificate_or_first_cluster_is_found(chain):
    forgery = forgery_of(chain, STAYER)
    forgery.edit(b"h/closing/" + (1).to_bytes(8), [0], lambda data: data[:-64] + bytes(64))
    finding = audit(chain.clusters[0], forgery.store()).finding
    assert (finding.record, finding.height) == ("closing", 4)

    forgery, other = forgery_of(chain, STAYER), attrs.evolve(chain.clusters[0], kappa=1)
    forgery.records[b"h/first"] = forgery.records[b"h/first"][:3] + bytes(other)
    assert "first cluster" in audit(chain.clusters[2], forgery.store()).finding.problem


def test_a_closed_epoch_that_is_cut_short_is_found(chain):
    forgery = forgery_of(chain, NEWCOMER)
    del forgery.deliveries[1:]
    assert "the node went further" in audit(chain.clusters[0], forgery.store()).finding.problem
    del forgery.records[b"s/ledger"]
    assert "the node went further" in audit(chain.clusters[0], forgery.store()).finding.problem
    for round in range(20):
        forgery.records.pop(decision_key(round), None)
    result = audit(chain.clusters[0], forgery.store())
    assert (result.finding, result.height) == (None, 0) and result.behind


def test_a_pair_is_explained_by_the_lists_of_the_epoch_that_delivered_the_earlier(chain):
    first, store = chain.clusters[0], chain.stores[STAYER]
    within = explain(first, store, b"b1", b"sealed 1")
    assert (within.cluster, within.earlier.contents) == (chain.clusters[1], b"sealed 1")
    assert [each.first for each in within.lists] == ["earlier"] * 5
    assert (within.earlier.epoch, within.later.epoch, within.promise) == (1, 1, "bound")

    across = explain(first, store, b"a2", b"b0")
    assert (across.cluster, across.earlier.epoch, across.later.epoch) == (first, 0, 2)
    assert [each.later for each in across.lists] == [None] * 4
    assert across.earlier.fair_set < across.later.fair_set

    assert explain(first, chain.stores[NEWCOMER], b"b1", b"sealed 1") == within
    with pytest.raises(UsageError, match="fetched without its lists"):
        explain(first, chain.stores[NEWCOMER], b"a0", b"a1")


def test_the_commands_name_the_epochs(chain, tmp_path, capsys):
    qofab.save_cluster(chain.clusters[2], tmp_path / "cluster.toml")
    files = [str(tmp_path / "cluster.toml"), str(forgery_of(chain, NEWCOMER).save(tmp_path / "db"))]
    assert main(["audit", *files]) == main(["explain", *files, "a1", "a2"]) == 0
    printed = capsys.readouterr().out
    assert "epoch      2\nfetched    2 deliveries" in printed
    assert "Epoch 1 delivered A, and ended before B" in printed
    assert "node 4: only A" in printed


@pytest.mark.parametrize("slept", [False, True])
def test_a_retired_nodes_store_is_complete_however_many_epochs_ended_since(slept, tmp_path, capsys):
    run, stayers = Simulator(5, epoch_heights=2, store=lambda node: recorded()), range(4)
    if slept:
        run.crash(4)
    run.operators.approve(run.operators.successor(stayers), stayers)
    for number in range(4):
        run.submit(b"%d" % number, to=stayers)
        run.run(1)
    run.restart(4)
    run.run_until(lambda: run.statistics(4).standing == "retired")
    result = audit(run.cluster, run.store(4))
    assert (result.finding, result.behind, result.retired) == (None, 0, True)
    assert 0 < result.height == len(run.blocks(4)) < len(run.blocks())
    assert not audit(run.cluster, run.store(0)).retired

    qofab.save_cluster(run.cluster, file := tmp_path / "cluster.toml")
    assert main(["audit", str(file), str(Forgery(run.store(4).writes).save(tmp_path / "db"))]) == 0
    assert "the store is complete" in capsys.readouterr().out
