"""What a separate wallet costs a node, in CPU time of the node's process. It prints JSON.

This is `qofab bench --nodes 1 --wallets 64` through public names alone, so that `pairs.py` can run
it on commits that lack that case. Those have only "http-twice" and "stream".
"""

import argparse
import json
import multiprocessing
import runpy
import time
from functools import partial
from pathlib import Path

import trio

import qofab
from qofab.gateway import GatewayLimits, serve_gateway
from qofab.transports.memory import MemoryNetwork

WAYS = runpy.run_path(Path(__file__).parent.parent / "src/qofab/_bench/wallets.py")["WAYS"]


def load(over, port, numbers, at_once):
    async def wallets():
        for number in unused:
            await WAYS[over](port, number.to_bytes(250))

    async def run():
        async with trio.open_nursery() as nursery:
            for _ in range(at_once):
                nursery.start_soon(wallets)

    unused = iter(numbers)
    trio.run(run)


async def measure(options, pool):
    cluster, [key] = qofab.generate_cluster(1)
    limits = GatewayLimits(client_connections=512, client_request_rate=10**6, request_rate=10**6)
    async with (
        qofab.open_node(cluster, key, MemoryNetwork(cluster).transport(key)) as node,
        trio.open_nursery() as nursery,
    ):
        url = await nursery.start(partial(serve_gateway, limits=limits), node, "127.0.0.1:0")
        for numbers in range(200), range(200, 200 + options.count):  # The first warm it up.
            began = time.process_time()
            job = options.over, int(url.rpartition(":")[2]), numbers, options.wallets
            await trio.to_thread.run_sync(pool.apply, load, job)
        print(json.dumps({"node_cpu_us": (time.process_time() - began) / options.count * 1e6}))
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--over", choices=WAYS, default="http-twice", help="default: http-twice")
    parser.add_argument("--wallets", type=int, default=64, help="at once (default: 64)")
    parser.add_argument("--count", type=int, default=3000, help="in all (default: 3,000)")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        trio.run(measure, parser.parse_args(), pool)
