"""What a host can see, and what it is told about its own mistakes and its own disk."""

import threading

import pytest
import trio
from forgery import Member
from nodes import Nodes, first, store_alone

import qofab
from qofab import Limits
from qofab._base.ids import ids_of
from qofab.errors import HaltedError, UsageError
from qofab.storage import MemoryStore


async def test_a_ban_reaches_the_host_with_evidence_and_shows_after_a_restart(
    autojump_clock, caplog
):
    nodes, store, faults = Nodes(), MemoryStore(), []
    faulty, wire = Member(nodes.cluster, nodes.keys[3]), nodes.network.transport(nodes.keys[3])

    def on_fault(fault):
        faults.append(fault)
        raise KeyError("the host's own bug")

    async with nodes.running([1, 2]), trio.open_nursery() as nursery:
        await nursery.start(wire.run, lambda sender, frame: None)
        async with nodes.open(0, store=store, on_fault=on_fault) as node:
            for payload in (b"a", b"b"):
                wire.send(0, faulty.says(faulty.offer(payload)).frame)
            await node.submit(b"c")
            assert await first(node, 1) == [b"c"]
        assert [(fault.node, fault.kind) for fault in faults] == [(3, "equivocation")]
        assert qofab.verify_evidence(nodes.cluster, faults[0])
        assert "on_fault raised on node 0" in caplog.text
        caplog.clear()
        async with nodes.open(0, store=store) as node:
            await trio.sleep(5)
            [pause] = node.statistics().paused
        nursery.cancel_scope.cancel()
    assert (pause.node, pause.reason) == (3, "equivocation")
    assert caplog.messages == ["node 0 has paused the list of node 3: equivocation"]


async def test_room_and_heights_follow_the_deliveries(autojump_clock):
    nodes = Nodes(limits=Limits(pending_payloads=5))
    async with nodes.open(0) as node:
        await store_alone(node, b"a", b"b")
        a, c, d = ids_of([b"a", b"c", b"d"])
        assert (node.room(), await node.heights([a])) == (3, {})
        async with nodes.running([1, 2]):
            await first(node, 2)
            await node.submit(b"c")
            await first(node, 3)
            assert await node.heights([a, c, d]) == {a: 1, c: 2}
            assert node.room() == 5


async def test_a_node_is_level_once_it_has_what_its_peers_had(autojump_clock):
    nodes, store = Nodes(), MemoryStore()
    async with nodes.running([0, 1, 2]) as others:
        assert await others[0].wait_level() == 0
        for number in range(1, 6):
            await others[0].submit(b"%d" % number)
            await first(others[0], number)
        await trio.sleep(1)
        for _ in ("behind", "level already"):
            async with nodes.open(3, store=store) as node:
                with trio.fail_after(30):
                    assert await node.wait_level() == 5
    async with nodes.open(3, store=store) as node:
        with trio.move_on_after(60) as alone:
            await node.wait_level()
    assert alone.cancelled_caught
    with pytest.raises(UsageError, match="closed"):
        await node.wait_level()


async def test_an_empty_store_by_mistake_signs_nothing_even_after_a_restart(autojump_clock):
    nodes, right, wrong, faults = Nodes(), MemoryStore(), MemoryStore(), []
    stores = {1: MemoryStore(), 2: MemoryStore()}

    def peer(number):
        return nodes.open(number, store=stores[number], on_fault=faults.append)

    async with peer(1) as one, peer(2) as other, nodes.open(0, store=right) as node:
        await node.submit(b"a")
        for each in (node, one, other):
            await first(each, 1)
    async with nodes.open(0, store=wrong) as node:
        await store_alone(node, b"would equivocate")
        await trio.sleep(5)
        assert node.statistics().on_probation
    async with peer(1), peer(2):
        with pytest.raises(HaltedError, match="store was lost"):
            async with nodes.open(0, store=wrong):
                await trio.sleep(60)
        async with nodes.open(0, store=right) as node:
            await node.submit(b"b")
            assert await first(node, 2) == [b"a", b"b"]
    assert faults == []


async def test_a_start_beyond_the_store_names_both_heights(caplog):
    async with Nodes(1).open(0) as node:
        await node.submit(b"a")
        await first(node, 1)
        node.blocks(2)
        assert not caplog.messages
        node.blocks(501)
    assert "starts at height 501, but the store ends at height 1" in caplog.text


class StallingStore(MemoryStore):
    def __init__(self):
        super().__init__()
        self.stalled, self.may_write = False, threading.Event()
        self.may_write.set()

    def write(self, effect):
        self.stalled = not self.may_write.is_set()
        self.may_write.wait(60)
        super().write(effect)


async def test_a_stalled_disk_is_named_and_no_peer_is(mock_clock, caplog):
    async def let_pass(seconds):
        for _ in range(seconds * 4):
            mock_clock.jump(0.25)
            await trio.testing.wait_all_tasks_blocked(0.002)

    nodes, store = Nodes(), StallingStore()
    async with nodes.open(0, store=store) as node, nodes.running([1, 2, 3]):
        await trio.testing.wait_all_tasks_blocked(0.05)
        store.may_write.clear()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(node.submit, b"a")
            await trio.testing.wait_all_tasks_blocked(0.05)
            await let_pass(8)
            assert store.stalled
            store.may_write.set()
        while not node.statistics().height:
            await let_pass(1)
        await trio.testing.wait_all_tasks_blocked(0.05)
        await let_pass(12)
    assert caplog.messages
    assert all("node 0 has waited" in each and "its store" in each for each in caplog.messages)
