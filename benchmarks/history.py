"""Whether a cluster that prunes stays the same size and speed as it grows old.

    python benchmarks/history.py [--payloads 20000000] [--batch 1000] [--epochs 200]
    python benchmarks/history.py --disk

Four nodes with SQLite stores run in one process, on a network in memory. Each saves a snapshot of
1 MiB at the end of every epoch, and prunes all before it. Of the epochs, whose number is rough,
two are remembered. It measures twice, over the twentieth of all payloads that ends at a tenth of
them, and over the last twentieth:

- the largest size of one store's files, and of the process's resident memory (which needs Linux);
- the CPU time for each payload;
- afterwards, the CPU time of all nodes from a newcomer's start until it is level. The newcomer has
  a new key and an empty store, and replaces a node. This is the least of three tries, each at the
  same point of an epoch, since the ids to fetch depend on that.

The last column is the CPU time of a fixed loop that runs between the batches. A shared machine's
speed drifts by more than a fifth, so the two times are compared in units of that loop. The exit
status is 1 if any of the four has grown by more than a fifth.

With --disk nothing is pruned, and it measures the disk for each payload at three loads.
"""

import argparse
import os
import tempfile
import time
from hashlib import sha256
from itertools import count
from pathlib import Path
from statistics import fmean

import trio

import qofab
from qofab.cli._signals import tidy_exit
from qofab.errors import PrunedError
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork

PAYLOAD_BYTES = 250
STATE = bytes(2**20)


class Chain:
    def __init__(self, folder, nursery, **parameters):
        self.folder, self.nursery = folder, nursery
        self.cluster, self.keys = qofab.generate_cluster(4, **parameters)
        self.network = MemoryNetwork(self.cluster)
        self.nodes, self.scopes = {}, {}
        self.sent = 0
        self.names = count()

    async def start(self, numbers):
        for number in numbers:
            await self.nursery.start(self._run, number)

    async def _run(self, number, task_status):
        key, path = self.keys[number], self.folder / f"{next(self.names)}.db"
        link = self.network.transport(key, cluster=self.cluster)
        with trio.CancelScope() as self.scopes[number], SqliteStore(path) as store:
            async with qofab.open_node(self.cluster, key, link, store) as node:
                self.nodes[number] = node
                task_status.started()
                await apply_blocks(node)

    async def send(self, total, batch):
        """One batch at a time, to all nodes, so that each is about one height."""
        while self.sent < total:
            numbers = range(self.sent, self.sent + batch)
            payloads = [number.to_bytes(PAYLOAD_BYTES) for number in numbers]
            self.sent += batch
            blocks = self.nodes[0].blocks(self.nodes[0].statistics().opened_height + 1)
            async with trio.open_nursery() as nursery:
                for node in self.nodes.values():
                    nursery.start_soon(node.submit, *payloads)
            async for block in blocks:
                if payloads[-1] in block.payloads:
                    break

    async def replace_a_node(self, batch):
        """Returns the CPU seconds from the newcomer's start until it is level."""
        epoch = self.nodes[0].statistics().epoch + 2  # A whole epoch then lies in the window.
        while self.nodes[0].statistics().epoch < epoch:
            await self.send(self.sent + batch, batch)
        self.scopes[3].cancel()
        del self.nodes[3]
        self.keys[3] = qofab.generate_key()
        members = [*self.cluster.members[:3], qofab.make_member(self.keys[3])]
        self.cluster = self.cluster.successor(members=members)
        for node in self.nodes.values():
            await node.approve(self.cluster)
        while any(node.cluster != self.cluster for node in self.nodes.values()):
            await trio.sleep(0.05)
        await trio.sleep(4)  # The others wait a little for the lost node before they prune.
        began = time.process_time()
        await self.start([3])
        await self.nodes[3].wait_level()
        return time.process_time() - began


async def apply_blocks(node, height=0):
    while True:
        try:
            async for block in node.blocks(height + 1):
                height = block.height
                if block.ends_epoch:
                    await node.save_snapshot(height, STATE)
                    await node.prune(height)
        except PrunedError:
            height = (await node.fetch_snapshot()).height


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def fixed_loop():
    began = time.process_time()
    sorted(sha256(number.to_bytes(8)).digest() for number in range(1000))
    return time.process_time() - began


async def measure(chain, payloads, batch):
    """Send so many more payloads. Returns one row of the table."""
    disk = memory = cpu = 0
    sent, loops = chain.sent, []
    while chain.sent < sent + payloads:
        began = time.process_time()
        await chain.send(chain.sent + batch, batch)
        cpu += time.process_time() - began
        disk = max(disk, sum(path.stat().st_size for path in chain.folder.glob("0.db*")))
        memory = max(memory, resident_bytes())
        loops.append(fixed_loop())
    cpu, sent = cpu / (chain.sent - sent), chain.sent
    join = min([await chain.replace_a_node(batch) for _ in range(3)])
    row = disk / 1e6, memory / 1e6, cpu * 1e6, join, fmean(loops) * 1e6
    print("{:12,} {:9.1f} {:10.0f} {:8.1f} {:8.2f} {:8.0f}".format(sent, *row), flush=True)
    return row


async def age(folder, payloads, batch, epochs):
    heights, rows = max(payloads // batch // epochs + 1, 2), []
    print(f"epochs of {heights} heights, with {batch} payloads of {PAYLOAD_BYTES} bytes in each")
    print("    payloads   disk MB  memory MB   CPU us   join s  loop us")
    async with trio.open_nursery() as nursery:
        chain = Chain(folder, nursery, epoch_heights=heights, remember_epochs=2)
        await chain.start(range(4))
        for mark in (payloads // 10, payloads):
            await chain.send(mark - payloads // 20, batch)
            rows.append(await measure(chain, payloads // 20, batch))
        nursery.cancel_scope.cancel()
    ratios = [late / early for early, late in zip(*rows, strict=True)]
    print("{:>12} {:9.2f} {:10.2f} {:8.2f} {:8.2f} {:8.2f}".format("ratio", *ratios))
    disk, memory, cpu, join, loop = ratios
    print(f"{'in loops':>12} {'':20} {cpu / loop:8.2f} {join / loop:8.2f}")
    return max(disk, memory, cpu / loop, join / loop) > 1.2


async def disk_by_load(folder):
    for batch, heights in ((1, 400), (30, 100), (1000, 40)):
        (place := folder / str(batch)).mkdir()
        async with trio.open_nursery() as nursery:
            chain = Chain(place, nursery)
            await chain.start(range(4))
            await chain.send(batch * heights, batch)
            nursery.cancel_scope.cancel()
        size = (place / "0.db").stat().st_size / chain.sent
        print(f"{batch:5} a height: {size:6,.0f} bytes of disk for each payload of {PAYLOAD_BYTES}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--payloads", type=int, default=20_000_000)
    parser.add_argument("--batch", type=int, default=1000)
    parser.add_argument("--epochs", type=int, default=200)
    parser.add_argument("--directory", help="where the stores go (default: the temporary one)")
    parser.add_argument("--disk", action="store_true")
    args = parser.parse_args()
    with tidy_exit(), tempfile.TemporaryDirectory(dir=args.directory) as name:
        if args.disk:
            return trio.run(disk_by_load, Path(name))
        return trio.run(age, Path(name), args.payloads, args.batch, args.epochs)


if __name__ == "__main__":
    raise SystemExit(main())
