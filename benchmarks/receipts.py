"""What it costs to prove every block on every node, and how large receipts are.

Four nodes run in this process, over TLS on loopback. They order a burst of 250-byte payloads, and
then each of them gathers the signatures on each of its blocks' headers. The cost is the median
ratio of the CPU times of those two steps. It is an upper bound, since under load the votes share
their turns and their writes with other frames.
"""

import argparse
import statistics
import time
from contextlib import AsyncExitStack

import trio

import qofab
from qofab.storage import MemoryStore
from qofab.transports import free_addresses
from qofab.transports.tcp import TcpTransport


async def cost(nodes, jobs):
    """The CPU seconds and the frames that the jobs take, when they run at once."""
    sent, began = frames(nodes), time.process_time()
    async with trio.open_nursery() as nursery:
        for job in jobs:
            nursery.start_soon(*job)
    await trio.sleep(0.005)  # Frames that are still on their way belong to these jobs.
    return time.process_time() - began, frames(nodes) - sent


def frames(nodes):
    return sum(peer.frames_sent for node in nodes for peer in node.statistics().peers)


async def order(node, payloads, start):
    await node.submit(*payloads)
    count = 0
    async for block in node.blocks(start):
        if (count := count + len(block.payloads)) == len(payloads):
            return


async def measure(size, bursts):
    cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
    ratios, ordering_frames, proving_frames, largest = [], 0, 0, 0
    async with AsyncExitStack() as stack:
        nodes = []
        for key in keys:
            own = qofab.Cluster(cluster.members)  # Nodes that share one also share verifications.
            opening = qofab.open_node(own, key, TcpTransport(own, key), MemoryStore())
            nodes.append(await stack.enter_async_context(opening))
        await cost(nodes, [(order, node, [b"the links are up"], 1) for node in nodes])
        for burst in range(bursts):
            payloads = [b"%250d" % (burst * size + number) for number in range(size)]
            start = nodes[0].statistics().height + 1
            ordering = await cost(nodes, [(order, node, payloads, start) for node in nodes])
            heights = range(start, nodes[0].statistics().height + 1)
            proving = await cost(nodes, [(n.block_receipts, h) for n in nodes for h in heights])
            ratios.append(proving[0] / ordering[0])
            ordering_frames += ordering[1]
            proving_frames += proving[1]
            largest = max(largest, len(bytes(await nodes[0].receipt(payloads[0]))))
        blocks = heights[-1] - 1
    print(
        f"{size:6,} {size * bursts / blocks:9,.0f} {statistics.median(ratios):9.1%} "
        f"{ordering_frames / blocks:9.0f} {proving_frames / blocks:8.0f} {largest:8,}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 256, 8000], metavar="SIZE")
    parser.add_argument("--bursts", type=int, default=11, help="of each size")
    args = parser.parse_args()
    print("        payloads      more      frames a block  receipt")
    print(" burst   a block       CPU  ordering  proving    bytes")
    for size in args.sizes:
        trio.run(measure, size, args.bursts)
