"""One node for upgrade.py. It uses only the release's public names, so either version runs it.

It submits each line of its input, and ends when the input does. It prints a line of JSON for each
batch that `submit` has accepted, and for each delivery from height 1 on.
"""

import json
import logging
import sys

import trio

import qofab
from qofab.storage import SqliteStore
from qofab.transports.tcp import TcpTransport


def tell(**fields):
    print(json.dumps(fields), flush=True)


async def report(node):
    async for delivery in node.deliveries():
        tell(
            height=delivery.height,
            payloads=[payload.decode() for payload in delivery.payloads],
            set_ends=delivery.set_ends,
            digest=delivery.digest.hex(),
            blames=[peer.node for peer in node.statistics().peers if peer.faults],
        )


async def submit(node):
    unfinished = b""
    async for chunk in trio.lowlevel.FdStream(sys.stdin.fileno()):
        *payloads, unfinished = (unfinished + chunk).split(b"\n")
        await node.submit(*payloads)
        tell(accepted=[payload.decode() for payload in payloads])


async def main(cluster_file, key_file, store_file):
    cluster, key = qofab.load_cluster(cluster_file), qofab.load_key(key_file)
    with SqliteStore(store_file) as store:
        async with (
            qofab.open_node(cluster, key, TcpTransport(cluster, key), store) as node,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(report, node)
            await submit(node)
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING, format="%(levelname)s %(message)s")
    trio.run(main, *sys.argv[1:])
