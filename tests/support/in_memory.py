"""A cluster's nodes on one network in memory, for as long as a nursery lives."""

import trio

import qofab
from qofab.transports.memory import MemoryNetwork


async def open_nodes(nursery, cluster, keys, **options):
    network = MemoryNetwork(cluster)

    async def run(key, task_status):
        async with qofab.open_node(cluster, key, network.transport(key), **options) as node:
            task_status.started(node)
            await trio.sleep_forever()

    return [await nursery.start(run, key) for key in keys]
