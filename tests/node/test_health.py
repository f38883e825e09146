"""A node says whether it can serve, in `health()` and in its log alike."""

import asyncio

import trio
from nodes import Nodes

import qofab
import qofab.aio


async def test_an_idle_node_that_is_cut_off_says_so_until_its_peers_are_back(
    autojump_clock, caplog
):
    nodes, stores = Nodes(), [qofab.storage.MemoryStore() for _ in range(4)]
    async with nodes.open(0) as node, nodes.open(1):
        async with nodes.open(2, store=stores[2]), nodes.open(3, store=stores[3]):
            for _ in range(60):
                await trio.sleep(1)
                health = node.health()
                assert (health.ready, health.causes, health.links) == (True, (), 3)
            assert not caplog.messages
        await trio.sleep(12)
        health = node.health()
        assert (health.live, health.ready, health.quorum, health.links) == (True, False, False, 1)
        [cause] = health.causes
        assert "lacks a quorum" in cause
        assert "waiting for node 2, node 3" in cause
        assert cause in caplog.messages
        async with nodes.open(2, store=stores[2]):
            await trio.sleep(5)
            assert (node.health().ready, node.health().links) == (True, 2)
            assert "node 0 has a quorum again" in caplog.messages
    assert not node.health().live


async def test_a_node_on_probation_is_not_ready(autojump_clock):
    async with Nodes().open(0) as node:
        assert any("on probation" in cause for cause in node.health().causes)


async def test_a_diverged_node_is_not_ready_and_the_others_are(autojump_clock):
    async with Nodes(epoch_heights=2).running() as nodes:
        await nodes[0].submit(b"a")
        for number, node in enumerate(nodes):
            block = await anext(node.blocks(2))
            await node.save_snapshot(block.height, b"odd" if number == 3 else b"same")
        await trio.sleep(5)
        assert [node.health().ready for node in nodes] == [True, True, True, False]
        assert "has diverged" in nodes[3].health().causes[0]


async def test_a_stranded_node_is_not_ready(autojump_clock):
    nodes = Nodes(epoch_heights=2)
    async with nodes.running([0, 1, 2]) as members:
        for epoch in range(1, 4):
            await members[0].submit(b"%d" % epoch)
            for node in members:
                await anext(node.blocks(2 * epoch))
                await node.save_snapshot(2 * epoch, b"")
                await node.prune(2 * epoch)
        await trio.sleep(10)
        async with nodes.open(3) as late:
            await trio.sleep(20)
            assert "is stranded" in late.health().causes[0]
            await late.fetch_snapshot()
            await trio.sleep(10)
            assert late.health().ready


async def test_the_only_node_that_prunes_says_what_it_waits_for(autojump_clock, caplog):
    async with Nodes(epoch_heights=2).running() as nodes:
        await nodes[0].submit(b"a")
        await anext(nodes[0].blocks(2))
        await nodes[0].save_snapshot(2, b"")
        await nodes[0].prune(3)
        await trio.sleep(10)
        assert "node 0 cannot prune: it waits for" in caplog.text
        assert "snapshot" in caplog.text
        assert nodes[0].health().ready
        for node in nodes[1:]:
            await node.save_snapshot(2, b"")
        await trio.sleep(10)
        caplog.clear()
        await trio.sleep(30)
        assert (nodes[0].statistics().floor, caplog.messages) == (3, [])


async def test_a_node_whose_payloads_stand_still_is_not_ready(autojump_clock):
    nodes = Nodes()
    async with nodes.open(0) as node, nodes.running([1, 2, 3], validate=bytes.isdigit):
        await node.submit(b"no digits")
        await trio.sleep(20)
        assert node.health().quorum
        assert "has delivered nothing" in node.health().causes[0]


def test_health_under_asyncio():
    async def main():
        nodes = Nodes(1)
        transport = nodes.network.transport(nodes.keys[0])
        async with qofab.aio.open_node(nodes.cluster, nodes.keys[0], transport) as node:
            await node.submit(b"a")
            return node.health()

    assert asyncio.run(main()) == qofab.Health(
        live=True, ready=True, causes=(), links=0, quorum=True
    )
