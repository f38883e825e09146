"""Fair ordering on top of a chain that already has consensus. Run it to check it and see it work.

Nodes write their proposals to the chain, and the first valid one for a round is its decision.
qofab adds the certificate, from the nodes' signatures on that decision.
"""

from contextlib import AsyncExitStack, asynccontextmanager

import trio

import qofab
from qofab.testing import CONSENSUS_CHECKS
from qofab.transports.memory import MemoryNetwork


class Chain:
    """Stands for your log: anybody may append anything, and all read the same final entries."""

    def __init__(self):
        self.entries = []

    async def append(self, entry):
        await trio.sleep(0.002)
        self.entries.append(entry)


class ChainConsensus:
    """One node's `HostConsensus`. It stores nothing, since the chain remembers every decision."""

    def __init__(self, chain, nursery):
        self.chain, self.nursery = chain, nursery
        # No value is valid for a round until the one before is decided, so a search can start at
        # the last decision.
        self.position = 0

    def propose(self, round, value, valid, decide):
        self.nursery.start_soon(self.settle, round.to_bytes(8), value, valid, decide)

    async def settle(self, tag, value, valid, decide):
        start = self.position
        await self.chain.append(tag + value)  # So the chain holds at least one valid entry.
        for position, entry in enumerate(self.chain.entries[start:], start):
            if entry.startswith(tag) and valid(entry.removeprefix(tag)):
                self.position = max(self.position, position)
                decide(entry.removeprefix(tag))
                return


@asynccontextmanager
async def open_consensus(n):
    chain = Chain()
    async with trio.open_nursery() as nursery:
        yield lambda node: ChainConsensus(chain, nursery)
        nursery.cancel_scope.cancel()


async def main():
    cluster, keys = qofab.generate_cluster(4, consensus="host")
    network = MemoryNetwork(cluster)
    async with open_consensus(cluster.n) as connect, AsyncExitStack() as stack:
        nodes = [
            await stack.enter_async_context(
                qofab.open_node(cluster, key, network.transport(key), consensus=connect(number))
            )
            for number, key in enumerate(keys)
        ]
        blocks = nodes[0].blocks()
        for order in (b"buy 10", b"sell 4", b"buy 1"):
            for node in nodes:
                await node.submit(order)
            block = await anext(blocks)
            print("delivered:", block.height, *block.payloads)


if __name__ == "__main__":
    for check in CONSENSUS_CHECKS:
        check(open_consensus)
        print("passed:", check)
    trio.run(main)
