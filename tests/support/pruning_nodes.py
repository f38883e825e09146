"""Nodes under trio whose applications save snapshots, prune, and start from snapshots."""

import random
from contextlib import asynccontextmanager
from hashlib import sha256
from itertools import count

import trio
from nodes import until

import qofab
from qofab.errors import PrunedError
from qofab.storage import MemoryStore
from qofab.transports.memory import MemoryNetwork


class Tap:
    """A transport whose outgoing frames pass through `alter`, which gives None to drop one."""

    def __init__(self, inner, alter):
        self._inner, self._alter = inner, alter

    def __getattr__(self, name):
        return getattr(self._inner, name)

    def send(self, to, frame):
        if frame := self._alter(frame):
            self._inner.send(to, frame)


class Application:
    """Its state is a hash of all blocks. A snapshot has `size` more bytes that follow from it."""

    def __init__(self, size=0, prunes=True):
        self.size, self.prunes = size, prunes
        self.node, self.height, self.state = None, 0, bytes(32)
        self.blocks, self.restored, self.quirk = [], [], b""

    def snapshot(self):
        return self.state + random.Random(self.state).randbytes(self.size) + self.quirk

    async def run(self):
        while True:
            try:
                async for block in self.node.blocks(self.height + 1):
                    await self._apply(block)
            except PrunedError:
                snapshot = await self.node.fetch_snapshot()
                data = snapshot.read(32) + snapshot.read()
                self.height, self.state = snapshot.height, data[:32]
                assert data == self.snapshot()
                self.restored.append(self.height)

    async def _apply(self, block):
        self.state = sha256(repr((self.state, block.payloads, block.time)).encode()).digest()
        self.height = block.height
        self.blocks.append(block)
        if block.ends_epoch:
            await self.node.save_snapshot(block.height, self.snapshot())
            if self.prunes:
                await self.node.prune(block.height)


class Chain:
    def __init__(self, nursery, n, size, store, parameters):
        self.cluster, self.keys = qofab.generate_cluster(n, seed=0, **parameters)
        self.network = MemoryNetwork(self.cluster)
        self.stores = [store(number) for number in range(n)]
        self.apps, self.alter, self.faults = {}, {}, []
        self._nursery, self._size, self._running, self._sent = nursery, size, {}, count()

    async def start(self, *numbers, cluster=None, **options):
        for number in numbers:
            app = self.apps[number] = Application(self._size, **options)
            await self._nursery.start(self._run, number, cluster or self.cluster, app)

    async def run_alone(self, number):
        """Run a node in the caller's task, which gets its error."""
        await self._run(number, self.cluster, Application(self._size), trio.TASK_STATUS_IGNORED)

    async def _run(self, number, cluster, app, task_status):
        key, stopped = self.keys[number], trio.Event()
        link = self.network.transport(key, cluster=cluster)
        link = Tap(link, lambda frame: self.alter.get(number, bytes)(frame))
        with trio.CancelScope() as scope:
            self._running[number] = scope, stopped
            opening = qofab.open_node(
                cluster, key, link, self.stores[number], on_fault=self.faults.append
            )
            async with opening as app.node:
                task_status.started()
                await app.run()
        stopped.set()

    async def stop(self, number):
        scope, stopped = self._running.pop(number)
        scope.cancel()
        await stopped.wait()
        del self.apps[number]

    async def send(self, payload):
        """To all running nodes. Returns once the first has applied it."""
        app = self.apps[min(self.apps)]
        seen = len(app.blocks)
        for each in self.apps.values():
            self._nursery.start_soon(each.node.submit, payload)
        await until(lambda: any(payload in block.payloads for block in app.blocks[seen:]))

    async def grow(self, payloads):
        """A height for each, given to the first node. Returns the payloads."""
        app, sent = self.apps[min(self.apps)], []
        for _ in range(payloads):
            sent.append(b"payload %d" % next(self._sent))
            await app.node.submit(sent[-1])
            await until(lambda: any(sent[-1] in block.payloads for block in app.blocks[-3:]))
        return sent

    async def replace(self, number):
        """Stop a node, and have the others approve a new key and store in its place."""
        await self.stop(number)
        self.keys[number], self.stores[number] = qofab.generate_key(), MemoryStore()
        members = list(self.cluster.members)
        members[number] = qofab.make_member(self.keys[number])
        await self.change(members=members)

    async def change(self, **changes):
        self.cluster = self.cluster.successor(**changes)
        for app in self.apps.values():
            await app.node.approve(self.cluster)
        await until(lambda: all(app.node.cluster == self.cluster for app in self.apps.values()))

    async def agree(self):
        await trio.sleep(1)
        await until(lambda: len({(app.height, app.state) for app in self.apps.values()}) == 1)

    def floor(self, number):
        return self.apps[number].node.statistics().floor


@asynccontextmanager
async def open_chain(n=4, *, size=0, store=lambda number: MemoryStore(), start=True, **parameters):
    with trio.fail_after(120):
        async with trio.open_nursery() as nursery:
            chain = Chain(nursery, n, size, store, {"epoch_heights": 3} | parameters)
            if start:
                await chain.start(*range(n))
            yield chain
            assert chain.faults == []
            nursery.cancel_scope.cancel()
