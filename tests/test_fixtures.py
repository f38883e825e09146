"""What an earlier qofab stored opens, whole."""

import json
import lzma
import shutil
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
import trio
from nodes import first

import qofab
from qofab.audit import audit
from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork

FIXTURES = Path(__file__).parent / "fixtures"


def unpacked(folder, tmp_path):
    copy = Path(shutil.copytree(folder, tmp_path / "copy"))
    for path in copy.glob("*.xz"):
        path.with_suffix("").write_bytes(lzma.decompress(path.read_bytes()))
    return copy


@pytest.mark.parametrize("name", ["1/pbft", "1/async"])
async def test_a_cluster_goes_on_from_its_stored_files(name, tmp_path):
    folder = unpacked(FIXTURES / name, tmp_path)
    expected = json.loads((folder / "expected.json").read_text())
    cluster = qofab.load_cluster(folder / "cluster.toml")
    assert cluster.fingerprint == expected["fingerprint"]
    assert qofab.load_member(folder / "node0.member") == cluster.members[0]
    network, delivered = MemoryNetwork(cluster), []
    async with AsyncExitStack() as stack:
        for number in (2, 1, 0):
            key = qofab.load_key(folder / f"node{number}.key")
            store = stack.enter_context(SqliteStore(folder / f"node{number}.db"))
            assert audit(cluster, store).finding is None
            opening = qofab.open_node(cluster, key, network.transport(key), store)
            node = await stack.enter_async_context(opening)
        with trio.fail_after(120):
            async for block in node.blocks():
                delivery = block.delivery
                delivered += delivery.payloads
                if delivery.height == 1:
                    await node.submit(delivered[0], b"new")
                if delivery.height == expected["height"]:
                    assert delivery.digest.hex() == expected["digest"]
                if len(delivered) > expected["payloads taken"]:
                    break
            for payload in (delivered[0], b"new"):
                assert qofab.verify_receipt(cluster, payload, await node.receipt(payload))
            assert (await anext(node.blocks(delivery.height))).delivery == delivery
    assert b"new" in delivered
    assert len(set(delivered)) == len(delivered) == expected["payloads taken"] + 1


@pytest.mark.parametrize("name", ["1/pbft", "1/async"])
async def test_a_cluster_on_its_stored_files_takes_in_a_newcomer(name, tmp_path):
    folder = unpacked(FIXTURES / name, tmp_path)
    expected = json.loads((folder / "expected.json").read_text())
    cluster, new_key = qofab.load_cluster(folder / "cluster.toml"), qofab.generate_key()
    coin_keys, shares = qofab.deal_coin(4) if cluster.coin_keys else ((), [None] * 4)
    members = [*cluster.members[:3], qofab.make_member(new_key, "127.0.0.1:1")]
    new, network = cluster.successor(members=members, coin_keys=coin_keys), MemoryNetwork(cluster)
    async with AsyncExitStack() as stack:
        for number in range(3):
            key = qofab.load_key(folder / f"node{number}.key")
            store = stack.enter_context(SqliteStore(folder / f"node{number}.db"))
            opening = qofab.open_node(cluster, key, network.transport(key), store)
            await (await stack.enter_async_context(opening)).approve(new, coin_share=shares[number])
        key = qofab.NodeKey(new_key.secret, coin_share=shares[3])
        async with qofab.open_node(new, key, network.transport(key, new)) as newcomer:
            await newcomer.submit(b"new")
            delivered = await first(newcomer, expected["payloads taken"] + 1)
            stored = await anext(newcomer.blocks(expected["height"]))
    assert stored.delivery.digest.hex() == expected["digest"]
    assert len(set(delivered)) == len(delivered) == expected["payloads taken"] + 1


async def test_stores_that_hold_bans_without_evidence_heal(tmp_path):
    folder = unpacked(FIXTURES / "1/banned", tmp_path)
    cluster = qofab.load_cluster(folder / "cluster.toml")
    network, nodes = MemoryNetwork(cluster), []
    async with AsyncExitStack() as stack:
        for number in range(4):
            key = qofab.load_key(folder / f"node{number}.key")
            store = stack.enter_context(SqliteStore(folder / f"node{number}.db"))
            opening = qofab.open_node(cluster, key, network.transport(key), store)
            nodes.append(await stack.enter_async_context(opening))
        for node in nodes:
            assert set(await first(node, 3)) == {b"before", b"new kind", b"after"}
            assert node.statistics().paused == ()


@pytest.mark.parametrize("last", [9, 135, 170], ids=["as stored", "half merged", "merged"])
def test_an_index_with_sorted_runs_knows_all_its_ids(tmp_path, last):
    ids = [number.to_bytes(32) for number in range(0, 40_000, 37)]
    with SqliteStore(unpacked(FIXTURES / "1", tmp_path) / "indexed.db") as store:
        for height in range(10, last + 1):
            new = tuple((height << 64 | number).to_bytes(32) for number in range(4096))
            store.write(Persist((), (Deliver(height, (b"",) * 4096, (), b""),), (new,)))
        found = store.heights(ids)
    heights = {id: int.from_bytes(id) // 4096 + 1 for id in ids}
    assert found == {id: height for id, height in heights.items() if height <= 9}
