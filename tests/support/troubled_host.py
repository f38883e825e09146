"""Hosts that get into trouble, each to run as a fresh process: SCENARIO TRANSPORT FOLDER."""

import logging
import os
import resource
import signal
import socket
import sys
from contextlib import asynccontextmanager, contextmanager, suppress
from itertools import count
from pathlib import Path

import trio

import qofab
from qofab.storage import SqliteStore
from qofab.transports import make_transport

PATIENCE = 60
numbers = count()


class Host:
    def __init__(self, transport, folder):
        self.transport, self.folder = transport, Path(folder)
        self.cluster = qofab.load_cluster(self.folder / "cluster.toml")
        self.keys = [qofab.load_key(self.folder / f"{n}.key") for n in range(self.cluster.n)]

    @asynccontextmanager
    async def node(self, number):
        key = self.keys[number]
        kind = type(make_transport(self.transport, self.cluster, key, None))
        transport = kind(self.cluster, key, link_timeout=2)
        with SqliteStore(self.folder / f"{number}.db") as store:
            async with qofab.open_node(self.cluster, key, transport, store) as node:
                yield node


async def order(*nodes, size=1):
    payloads = [b"%d from %d" % (next(numbers), os.getpid()) for _ in range(size)]
    with trio.fail_after(PATIENCE):
        for node in nodes:
            await node.submit(*payloads)
        for node in nodes:
            missing = set(payloads)
            async for delivery in node.blocks():
                missing.difference_update(delivery.payloads)
                if not missing:
                    break


@contextmanager
def no_descriptors():
    """Only the three standard streams are allowed, so not even one that is closed can be reused."""
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


async def short_of_descriptors(host):
    """Prints the modules that are looked for once the nodes are open."""
    async with host.node(0) as one, host.node(1) as other:
        logging.basicConfig(level=logging.DEBUG)  # Only now, so that the first line comes late.
        sys.addaudithook(lambda event, details: event == "import" and print(details[0]))
        with no_descriptors():
            await trio.sleep(0.5)
        await order(one, other)
        with no_descriptors():
            await order(one, other, size=300)


def internet_sockets():
    found = []
    for descriptor in range(3, 256):
        with suppress(OSError):
            sock = socket.socket(fileno=descriptor)
            if sock.family in (socket.AF_INET, socket.AF_INET6):
                found.append(sock.getsockname())
            sock.detach()
    return found


async def forks(host, ending):
    """The worker prints its internet sockets, and lives until its input ends."""
    async with host.node(0) as one, host.node(1) as other:
        await order(one, other)
        if os.fork() == 0:
            print(internet_sockets(), flush=True)
            sys.stdin.read()
            os._exit(0)
        await order(one, other)
        if ending == "killed":
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    scenario, transport, folder, *more = sys.argv[1:]
    trio.run(globals()[scenario], Host(transport, folder), *more)
