"""A node as a process: FOLDER NUMBER KINDS PAYLOADS. It prints its log and what it delivers."""

import logging
import sys
from contextlib import suppress
from pathlib import Path

import trio

import qofab
from qofab.errors import RefusedError
from qofab.storage import SqliteStore
from qofab.transports.tcp import TcpTransport


async def main(folder, number, kinds, *payloads):
    cluster = qofab.load_cluster(Path(folder, "cluster.toml"))
    key = qofab.load_key(Path(folder, f"node{number}.key"))

    def validate(payload):
        return payload.decode().split()[0] in kinds.split(",")

    with SqliteStore(Path(folder, f"node{number}.db")) as store, trio.move_on_after(120):
        transport = TcpTransport(cluster, key)
        async with qofab.open_node(cluster, key, transport, store, validate=validate) as node:
            with suppress(RefusedError):
                await node.submit(*map(str.encode, payloads))
            async for delivery in node.blocks():
                for payload in delivery.payloads:
                    print("delivered", payload.decode(), flush=True)


if __name__ == "__main__":
    logging.basicConfig(stream=sys.stdout)
    trio.run(main, *sys.argv[1:])
