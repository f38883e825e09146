"""Changes of running nodes, through the public interface."""

from contextlib import AsyncExitStack

import pytest
import trio

import qofab
from qofab.errors import RefusedError
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.01)


async def blocks_until(node, payloads):
    blocks, missing = [], set(payloads)
    with trio.fail_after(60):
        async for block in node.blocks():
            blocks.append(block)
            missing -= set(block.payloads)
            if not missing:
                break
    return blocks


async def approve(nodes, successor):
    for node in nodes:
        await node.approve(successor)
    await until(lambda: all(node.cluster == successor for node in nodes))


class Site(AsyncExitStack):
    def __init__(self, **parameters):
        super().__init__()
        self.cluster, self.keys = qofab.generate_cluster(4, seed=1, **parameters)
        self.network = MemoryNetwork(self.cluster)

    async def open(self, cluster, key, store=None, transport=None, **options):
        transport = transport or self.network.transport(key, cluster)
        return await self.enter_async_context(
            qofab.open_node(cluster, key, transport, store, **options)
        )

    async def open_all(self, **options):
        return [await self.open(self.cluster, key, **options) for key in self.keys]


async def test_a_member_is_replaced_and_the_history_goes_on(autojump_clock, tmp_path):
    async with Site(timestamps=True) as site:
        nodes = await site.open_all()
        before = [b"plain", qofab.seal(site.cluster, b"sealed"), qofab.seal(site.cluster, b"")[:-1]]
        await nodes[0].submit(*before)
        await blocks_until(nodes[0], [b"plain", b"sealed"])
        key = qofab.generate_key()
        new = site.cluster.successor(members=[qofab.make_member(key), *site.cluster.members[1:]])
        store = site.enter_context(SqliteStore(tmp_path / "new.db"))
        newcomer = await site.open(new, key, store)
        await nodes[0].submit(b"from the leaver")
        await approve(nodes, new)
        await newcomer.submit(b"from the newcomer")
        wanted = [b"from the leaver", b"from the newcomer"]
        blocks = await blocks_until(nodes[1], wanted)
        assert await blocks_until(newcomer, wanted) == blocks
        [last] = [block for block in blocks if block.ends_epoch]
        assert [b.epoch for b in blocks] == [int(b.height > last.height) for b in blocks]
        await nodes[0].wait_retired()
        with pytest.raises(RefusedError, match="has removed this node"):
            await nodes[0].submit(b"too late")
        receipt = await newcomer.receipt(b"plain")
        assert qofab.verify_receipt(site.cluster, b"plain", receipt)
