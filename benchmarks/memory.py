"""Memory, disk, restart time and no duplication over a long history, with the SQLite store.

Run `python benchmarks/memory.py [--down 1] [--payloads 5000000]`. It needs about 3 GB of temporary
disk for each node. The exit status is 1 if memory grows by more than a fifth, or on a duplicate.
"""

import argparse
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import trio

import qofab
from qofab._bench.clients import payloads_of
from qofab._bench.plan import Plan
from qofab._bench.run import run
from qofab.cli._signals import tidy_exit
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork


async def restart_and_repeat(folder, count, first):
    """The seconds that a restart takes, the payloads delivered, and how often `first` was."""
    cluster = qofab.load_cluster(folder / "cluster.toml")
    network, nodes = MemoryNetwork(cluster), []
    async with AsyncExitStack() as stack:
        began = time.monotonic()
        for number in range(count):
            key = qofab.load_key(folder / f"node{number}.key")
            store = stack.enter_context(SqliteStore(folder / f"node{number}.db"))
            node = qofab.open_node(cluster, key, network.transport(key), store)
            nodes.append(await stack.enter_async_context(node))
        seconds = (time.monotonic() - began) / count
        for node in nodes:
            await node.submit(first, b"the end")
        payloads = firsts = 0
        with trio.fail_after(600):
            async for delivery in nodes[0].blocks():
                payloads += len(delivery.payloads)
                firsts += delivery.payloads.count(first)
                if b"the end" in delivery.payloads:
                    break
    return seconds, payloads, firsts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--down", type=int, default=0)
    parser.add_argument("--payloads", type=int, default=5_000_000)
    args = parser.parse_args()
    plan = Plan(store="sqlite", down=args.down, skip=args.payloads // 10, payloads=args.payloads)
    with tidy_exit(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        result = run(plan, folder)
        disk = sum(path.stat().st_size for path in folder.glob("node0.db*"))
        first = payloads_of(plan, [0])[0]
        seconds, payloads, firsts = trio.run(restart_and_repeat, folder, 4 - args.down, first)
    growth = result.peak_mb / result.peak_mb_at_start
    print(f"peak memory after {plan.skip:,} payloads: {result.peak_mb_at_start:.0f} MB")
    print(f"peak memory after {plan.payloads:,}: {result.peak_mb:.0f} MB ({growth:.2f} times)")
    print(f"rate in between: {result.payloads_a_second:,.0f} a second")
    print(f"disk: {disk / payloads:.0f} bytes for each payload of {plan.size}")
    print(f"restart: {seconds:.2f} s a node")
    print(f"deliveries of the first payload, sent again before and after the restart: {firsts}")
    return growth > 1.2 or firsts != 1


if __name__ == "__main__":
    raise SystemExit(main())
