"""What audits, gateways and clients make of a pruned history."""

import lzma
from pathlib import Path

import pytest
import trio
from gateways import http
from nodes import until
from pruning_nodes import open_chain

import qofab
from qofab._base.ids import ids_of
from qofab.audit import audit, explain
from qofab.client import open_client
from qofab.errors import PrunedError
from qofab.events import Persist
from qofab.gateway import serve_gateway
from qofab.storage import SqliteStore
from qofab.testing import Simulator

FIXTURE = Path(__file__).parent.parent / "fixtures" / "2" / "joined.db.xz"


@pytest.mark.parametrize("ids_in_memory", [1, 1000])
async def test_an_audit_starts_at_the_floor_and_knows_the_window(
    autojump_clock, monkeypatch, ids_in_memory
):
    monkeypatch.setattr("qofab.audit._deliveries.AUDIT_IDS", ids_in_memory)
    async with open_chain(start=False, remember_epochs=1, timestamps=True) as chain:
        await chain.start(0, prunes=False)
        await chain.start(1, 2, 3)
        first, sent = chain.cluster, await chain.grow(2)
        await chain.change()
        await chain.stop(3)
        sent += await chain.grow(4)
        await chain.apps[0].node.submit(sent[5], sent[0])
        await chain.agree()
        await until(lambda: chain.floor(1) == 10)
    for store, start in ((chain.stores[0], 1), (chain.stores[1], 11)):
        result = audit(first, store)
        assert (result.finding, result.start, result.height) == (None, start, 11)
    with pytest.raises(PrunedError, match="from height 11 on"):
        explain(first, store, sent[0], sent[1])
    key = b"h/outline/" + (8).to_bytes(8)
    store.write(Persist(((key, store.get(b"h/outline/" + (9).to_bytes(8))),)))
    assert "remembered ids" in audit(first, store).finding.problem


async def test_gateways_and_clients_name_the_floor_unless_others_can_prove_the_block():
    async with open_chain(start=False) as chain, trio.open_nursery() as nursery:
        await chain.start(0, 1)
        await chain.start(2, 3, prunes=False)
        sent = await chain.grow(3)
        await until(lambda: all(chain.floor(number) == 3 for number in range(2)))
        nodes = [app.node for app in chain.apps.values()]
        urls = [await nursery.start(serve_gateway, node, "127.0.0.1:0") for node in nodes]
        async with http(urls[0]) as web:
            answer = await web.get("/v1/blocks?start=1")
        assert (answer.status_code, answer.json()["floor"]) == (410, 3)
        async with open_client(chain.cluster, urls) as client:
            assert (await anext(client.blocks())).payloads == (sent[0],)
            assert (await client.receipt(sent[0], seal=False)).height == 1
        async with open_client(chain.cluster, urls[:2]) as client:
            for ask in (
                lambda: anext(client.blocks(2)),
                lambda: client.submit(sent[0], seal=False),
            ):
                with pytest.raises(PrunedError, match="starts at height 3") as caught:
                    await ask()
                assert caught.value.floor == 3
            assert (await anext(client.blocks(3))).ends_epoch
        nursery.cancel_scope.cancel()


def test_the_stored_records_of_a_node_that_joined_from_a_snapshot_open(tmp_path):
    cluster, keys = qofab.generate_cluster(
        4, seed=0, epoch_heights=3, remember_epochs=1, block_version=1
    )
    (tmp_path / "db").write_bytes(lzma.decompress(FIXTURE.read_bytes()))
    with SqliteStore(tmp_path / "db") as store:
        result = audit(cluster, store)
        assert (result.finding, result.start, result.height) == (None, 10, 10)
        replica = qofab.Replica(cluster, keys[3], store)
        store.write(replica.handle(qofab.events.Start())[0])
        snapshot = replica.snapshot()
        assert (snapshot.height, len(snapshot.read())) == (9, 32)
        ids = ids_of([b"payload %d" % each for each in (3, 4, 6)])
        assert [*map(store.heights(ids).get, ids)] == [None, 7, 10]


@pytest.mark.parametrize(("released", "start"), [(4, 7), (7, 10), (10, 13), (16, 19), (19, 19)])
def test_an_audit_passes_over_the_epochs_whose_window_is_pruned(released, start):
    simulator = Simulator(1, epoch_heights=3, remember_epochs=1, snapshot=lambda node, block: b"")
    for number in range(13):
        simulator.submit(b"%d" % number)
        simulator.settle()
    simulator.prune(0, released)
    simulator.run(5)
    result = audit(simulator.cluster, simulator.store(0))
    assert simulator.statistics(0).floor == released
    assert (result.finding, result.start, result.height) == (None, start, 19)
