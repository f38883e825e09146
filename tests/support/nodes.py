"""Nodes under trio, on a network in memory."""

from contextlib import AsyncExitStack, asynccontextmanager

import trio

import qofab
from qofab.transports.memory import MemoryNetwork


class Nodes:
    def __init__(self, n=4, **arguments):
        self.cluster, self.keys = qofab.generate_cluster(n, **arguments)
        self.network = MemoryNetwork(self.cluster)

    def open(self, node, **arguments):
        key = self.keys[node]
        return qofab.open_node(self.cluster, key, self.network.transport(key), **arguments)

    @asynccontextmanager
    async def running(self, numbers=range(4), **arguments):
        async with AsyncExitStack() as stack:
            yield [await stack.enter_async_context(self.open(i, **arguments)) for i in numbers]


async def first(node, count, start=1):
    payloads = []
    with trio.fail_after(120):
        async for delivery in node.blocks(start=start):
            payloads += delivery.payloads
            if len(payloads) >= count:
                return payloads
    return payloads


async def until(condition):
    with trio.fail_after(120):
        while not condition():
            await trio.sleep(0.01)


async def store_alone(node, *payloads):
    """Leave payloads with a node that has no peers. Its `submit` would wait for them."""
    wanted = node.statistics().pending + len(payloads)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(node.submit, *payloads)
        await until(lambda: node.statistics().pending == wanted)
        nursery.cancel_scope.cancel()
