"""Nodes on real sockets find each other after moves and replacements, or say what to do."""

import logging
from contextlib import AsyncExitStack

import attrs
import pytest
import trio
from nodes import first, until

import qofab
from qofab.storage import MemoryStore
from qofab.transports import free_addresses, make_transport


class Site:
    def __init__(self, transport="tcp"):
        self.cluster, self.keys = qofab.generate_cluster(4, addresses=free_addresses(4))
        self._stores, self._transport = {}, transport

    async def start(self, stack, cluster, *keys):
        nodes = []
        for key in keys:
            store = self._stores.setdefault(key, MemoryStore())
            transport = make_transport(self._transport, cluster, key, None)
            node = qofab.open_node(cluster, key, transport, store)
            nodes.append(await stack.enter_async_context(node))
        return nodes


async def change(nodes, successor):
    for node in nodes:
        await node.approve(successor)
    await until(lambda: all(node.cluster == successor for node in nodes))


def replace(cluster, node, address):
    key, members = qofab.generate_key(), list(cluster.members)
    members[node] = qofab.make_member(key, address)
    return cluster.successor(members=members), key


async def test_addresses_edited_in_the_first_file_count_after_a_change():
    site = Site()
    async with AsyncExitStack() as stack:
        await change(await site.start(stack, site.cluster, *site.keys), site.cluster.successor())
    moves = zip(site.cluster.members, free_addresses(4), strict=True)
    # With --listen, as on another machine, no node listens at its old address as well.
    edited = attrs.evolve(site.cluster, members=[attrs.evolve(m, address=to) for m, to in moves])
    async with AsyncExitStack() as stack:
        nodes = []
        for key, member in zip(site.keys, edited.members, strict=True):
            transport = make_transport("tcp", edited, key, member.address)
            node = qofab.open_node(edited, key, transport, site._stores[key])
            nodes.append(await stack.enter_async_context(node))
        with trio.fail_after(60):
            await nodes[0].submit(b"after the move")
            assert await first(nodes[3], 1) == [b"after the move"]


@pytest.mark.parametrize("transport", ["tcp", "zeromq"])
async def test_a_lost_disk_that_is_replaced_at_its_address_leaves_quiet_logs(
    transport, caplog, monkeypatch
):
    monkeypatch.setattr(qofab._system.log.RateLimitedLog.__init__, "__defaults__", (0,))
    site = Site(transport)
    successor, key = replace(site.cluster, 3, site.cluster.members[3].address)
    async with AsyncExitStack() as stack:
        nodes = await site.start(stack, site.cluster, *site.keys[:3])
        [newcomer] = await site.start(stack, successor, key)
        await change(nodes, successor)
        await newcomer.submit(b"a")
        await until(lambda: all(node.health().links == 3 for node in [*nodes, newcomer]))
        await trio.sleep(0.5)
        caplog.clear()
        with caplog.at_level(logging.INFO):
            await trio.sleep(2.2)  # Twice the longest pause between two dials.
        assert [line for line in caplog.messages if "link" in line or "connection" in line] == []
        assert newcomer.health().ready


async def test_a_node_that_slept_through_two_replacements_points_to_update(caplog):
    site = Site()
    async with AsyncExitStack() as stack:
        nodes = await site.start(stack, site.cluster, *site.keys[1:])
        cluster = site.cluster
        for node, address in zip((1, 2), free_addresses(2), strict=True):
            cluster, key = replace(cluster, node, address)
            nodes += await site.start(stack, cluster, key)
            await change(nodes[-4:-1], cluster)
            await nodes[-1].wait_level()
    async with AsyncExitStack() as stack:
        [sleeper] = await site.start(stack, site.cluster, site.keys[0])
        assert "`qofab update`" in sleeper.health().causes[0]
        with caplog.at_level(logging.INFO):
            await site.start(stack, site.cluster, site.keys[3])
            newcomer = f"no link to the node with key {key.public_key.hex()[:8]}"
            await until(lambda: newcomer in caplog.text)
    assert not any(f"node {number}" in caplog.text for number in (4, 5, 6))
