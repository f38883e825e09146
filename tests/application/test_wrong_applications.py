"""Nodes whose applications are wrong, and are restarted with or without mending."""

from contextlib import asynccontextmanager

import pytest
import trio
from counting import Counter, OnDisk
from nodes import until

import qofab
from qofab.errors import ApplicationError, PrunedError
from qofab.storage import MemoryStore
from qofab.transports.memory import MemoryNetwork


class Chain:
    def __init__(self, nursery, n):
        self.cluster, self._keys = qofab.generate_cluster(n)
        self._network, self._nursery = MemoryNetwork(self.cluster), nursery
        self._stores = [MemoryStore() for _ in range(n)]
        self._running, self.nodes = {}, {}

    async def start(self, number, app):
        async def run(task_status):
            transport = self._network.transport(key := self._keys[number])
            store, stop, stopped = self._stores[number], trio.Event(), trio.Event()
            async with qofab.open_node(self.cluster, key, transport, store, app=app) as node:
                self._running[number] = stop, stopped
                task_status.started(node)
                await stop.wait()
            stopped.set()

        await self.stop(number)
        self.nodes[number] = await self._nursery.start(run)
        return self.nodes[number]

    async def stop(self, number):
        if events := self._running.pop(number, None):
            events[0].set()
            await events[1].wait()

    async def execute(self, payload):
        await self.nodes[0].submit(payload)
        return await self.nodes[0].result(payload)


@asynccontextmanager
async def running(*apps):
    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            chain = Chain(nursery, len(apps))
            for number, app in enumerate(apps):
                await chain.start(number, app)
            yield chain
            nursery.cancel_scope.cancel()


@asynccontextmanager
async def with_node_3_caught(app):
    async with running(Counter(), Counter(), Counter(), app) as chain:
        await chain.execute(b"bug")
        await until(lambda: chain.nodes[3].statistics().diverged_at)
        yield chain


async def test_a_caught_node_and_a_later_liar_neither_prove_an_outcome_nor_stop_the_others():
    async with with_node_3_caught(Counter(buggy=True)) as chain:
        await chain.stop(0)
        await chain.stop(1)
        for _ in range(2):  # The first start only finds that the code has changed.
            liar = await chain.start(2, Counter(buggy=True))
            await until(lambda: liar.statistics().executed_height)  # noqa: B023
        caught = await chain.start(3, Counter(buggy=True))
        with trio.move_on_after(0.5):
            pytest.fail(f"they have proven {await caught.block_results(1)}")
        assert "height 1" in " ".join(caught.health().causes)
        correct = await chain.start(0, Counter())
        await trio.sleep(0.5)
        assert correct.statistics().diverged_at is None


async def test_a_node_that_is_given_a_good_disk_never_signs_the_outcome_that_it_was_caught_for():
    async with with_node_3_caught(OnDisk([], buggy=True)) as chain:
        node = await chain.start(3, OnDisk([(1, 3)]))
        await chain.execute(b"more")
        assert (await node.result(b"more")).data == b"7"
        assert node.statistics().diverged_at is None
        with pytest.raises(PrunedError):
            await node.block_results(1)


@pytest.mark.parametrize("n", [1, 4])
async def test_new_code_that_changes_proven_results_is_stopped_even_on_all_nodes_at_once(n):
    async with running(*[Counter() for _ in range(n)]) as chain:
        await chain.execute(b"bug")
        for number in range(n):
            await chain.nodes[number].wait_executed(1)
        for number in range(n):
            await chain.stop(number)
        for number in range(n):
            node = await chain.start(number, Counter(buggy=True))
            with pytest.raises(ApplicationError, match="height 1 differs from the one"):
                await node.wait_executed(2)
        for number in range(n):
            await chain.start(number, Counter())
        assert (await chain.nodes[0].result(b"bug")).data == b"3"


async def test_an_application_that_is_ahead_of_its_node_shows_in_the_health():
    async with running(OnDisk([(5, 0)])) as chain:
        await chain.nodes[0].wait_executed(5)
        assert "has height 5" in " ".join(chain.nodes[0].health().causes)


@pytest.mark.parametrize("method", ["read", "close"])
async def test_a_snapshot_whose_file_raises_stops_the_application_and_not_the_node(method):
    class File:
        def read(self, size):
            return b"" if method != "read" else {}[size]

        def close(self):
            return method != "close" or {}[method]

    class Broken(Counter):
        def snapshot(self):
            return File()

        def query(self, request):
            raise SystemExit

    cluster, [key] = qofab.generate_cluster(1, epoch_heights=2)
    transport = MemoryNetwork(cluster).transport(key)
    async with qofab.open_node(cluster, key, transport, app=Broken()) as node:
        assert b"SystemExit" in await node.answer(b"", bytes(32))
        await node.submit(b"one")
        with pytest.raises(ApplicationError, match="snapshot raised KeyError at height 2"):
            await node.wait_executed(3)
        await node.submit(b"two")
        assert (await node.receipt(b"two")).height == 3
