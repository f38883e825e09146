"""An exchange's front door on asyncio: clients send orders as lines, and read the agreed order.

Four nodes share this process. They talk over TLS on loopback and keep SQLite stores, as four
machines would. A web framework's handler would do what `serve_client` does.
"""

import asyncio
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from socket import create_server
from tempfile import TemporaryDirectory

import qofab
from qofab.aio import open_node
from qofab.errors import RefusedError
from qofab.storage import SqliteStore
from qofab.transports.tcp import TcpTransport

ORDERS = [b"order %d\n" % number for number in range(100)]


def is_order(payload):
    return payload.startswith(b"order ") and payload.index(b"\n") == len(payload) - 1


async def serve_client(node, reader, writer):
    async def report():
        async for block in node.blocks():
            writer.writelines(block.payloads)
            await writer.drain()

    async with asyncio.TaskGroup() as group:
        reporting = group.create_task(report())
        async for line in reader:
            try:
                await node.submit(line)
            except RefusedError:
                writer.write(b"refused\n")
        reporting.cancel()
    writer.close()


async def client(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"nonsense\n")
    assert await reader.readline() == b"refused\n"
    writer.writelines(ORDERS)
    agreed = [await reader.readline() for _ in ORDERS]
    writer.write_eof()
    await reader.read()
    writer.close()
    return agreed


def free_addresses(count):
    sockets = [create_server(("127.0.0.1", 0)) for _ in range(count)]
    addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
    for each in sockets:
        each.close()
    return addresses


async def main(folder):
    cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
    async with asyncio.timeout(120), AsyncExitStack() as stack:
        nodes = []
        for number, key in enumerate(keys):
            store = stack.enter_context(SqliteStore(folder / f"node{number}.db"))
            opening = open_node(cluster, key, TcpTransport(cluster, key), store, validate=is_order)
            nodes.append(await stack.enter_async_context(opening))
        ports = []
        for node in nodes:
            door = await asyncio.start_server(partial(serve_client, node), "127.0.0.1", 0)
            stack.callback(door.close)
            ports.append(door.sockets[0].getsockname()[1])
        orders = await asyncio.gather(*map(client, ports))  # A client sends to all nodes.
    assert orders == [ORDERS] * cluster.n
    print(f"{cluster.n} nodes delivered {len(ORDERS)} orders over TCP, in the order sent")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        asyncio.run(main(Path(name)))
