"""A client's CPU time for each `submit` that waits, with few and with many waiting at once.

Four nodes run in a child process. Payloads are plain, since sealing would hide the rest.
"""

import argparse
import multiprocessing
import os
import time
from contextlib import AsyncExitStack

import anyio
import trio

import qofab
from qofab.client import open_client
from qofab.gateway import serve_gateway
from qofab.storage import MemoryStore
from qofab.transports.memory import MemoryNetwork


async def serve(pipe):
    cluster, keys = qofab.generate_cluster(4)
    network, urls = MemoryNetwork(cluster), []
    async with AsyncExitStack() as stack, trio.open_nursery() as nursery:
        for key in keys:
            opening = qofab.open_node(cluster, key, network.transport(key), MemoryStore())
            node = await stack.enter_async_context(opening)
            urls.append(await nursery.start(serve_gateway, node, "127.0.0.1:0"))
        pipe.send((bytes(cluster), urls))
        await trio.sleep(300)


async def measure(cluster, urls, counts):
    async with open_client(cluster, urls) as client:

        async def submit(payload):
            await client.submit(payload, seal=False)

        for count in counts:
            waves = max(counts) // count  # Equal work, so that each meets the garbage collector.
            began = time.process_time()
            for _ in range(waves):
                async with anyio.create_task_group() as tasks:
                    for _ in range(count):
                        tasks.start_soon(submit, os.urandom(250))
            each = (time.process_time() - began) / (waves * count)
            print(f"{count} calls at once: {each * 1e6:.0f} µs each")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, nargs="+", default=[2000, 20_000])
    parser.add_argument("--loop", choices=["trio", "asyncio"], default="trio")
    args = parser.parse_args()
    ours, theirs = multiprocessing.Pipe()
    nodes = multiprocessing.get_context("fork").Process(
        target=trio.run, args=(serve, theirs), daemon=True
    )
    nodes.start()
    data, urls = ours.recv()
    anyio.run(measure, qofab.Cluster.from_bytes(data), urls, args.calls, backend=args.loop)
