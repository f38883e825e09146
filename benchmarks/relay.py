"""Four `qofab run` processes behind a delaying, throttling relay: a burst, and a restart.

    python benchmarks/relay.py [--case burst restart] [--transport zeromq]

The nodes have SQLite stores and default settings, and node 0 alone is given the load. Each case
ends by itself within two minutes, and the exit status is 1 if one did not come through.

burst    100 ms round trip, 10 Mbit/s; 100 payloads of 4 kB a second, and once three of 1 MiB. After
         twice the time in which the rest of the link can carry those, the median latency must be
         within 1.5 times what it was. That is looser than in virtual time, for the machine's noise.
restart  400 ms, 100 Mbit/s; 50 payloads of 64 KiB a second, and node 3 is killed for 10 s. Within
         twice that time and 20 round trips it must have all that was offered 15 round trips before.

In both, the load then stops, and all nodes must deliver all of it and agree.
"""

import argparse
import math
import statistics
import tempfile
from bisect import bisect_right
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import trio
from processes import Process
from relay_link import Relay

import qofab
from qofab.cli._signals import tidy_exit
from qofab.transports import free_ports

POLL = 0.01


class MissError(Exception):
    pass


class Cluster:
    def __init__(self, folder, stack, ports, transport):
        self._folder, self._stack, self._ports, self._transport = folder, stack, ports, transport
        self.nodes = [self.start(node) for node in range(4)]
        self.offered_at, self.delivered_at = [], []
        """For each payload. The second is when the slowest node had delivered that many."""
        self._lines, self._unwritten = trio.open_memory_channel(math.inf)

    def start(self, node):
        files = [self._folder / "cluster.toml", self._folder / f"{node}.key"]
        options = ["--data", self._folder / f"{node}.db", "--transport", self._transport]
        options += ["--listen", f"127.0.0.1:{self._ports[node]}", "--log-level=warning"]
        process = Process([*files, *options])
        self._stack.callback(process.stop)
        return process

    def offer(self, size):
        self._lines.send_nowait(b"%*d\n" % (size, len(self.offered_at)))
        self.offered_at.append(trio.current_time())

    async def load(self, rate, size):
        began = trio.current_time()
        for number in range(120 * rate):
            await trio.sleep_until(began + number / rate)
            self.offer(size)

    async def sample(self, seconds):
        first = len(self.offered_at)
        await trio.sleep(seconds)
        return range(first, len(self.offered_at))

    async def median_latency(self, numbers, what):
        await until(lambda: len(self.delivered_at) > numbers[-1], 20, f"deliver {what}")
        return statistics.median(self.delivered_at[n] - self.offered_at[n] for n in numbers)

    async def drain(self, seconds):
        await until(lambda: len(self.delivered_at) == len(self.offered_at), seconds, "deliver all")
        if len({(node.delivered, node.digest) for node in self.nodes}) != 1:
            raise MissError("the nodes disagree")

    async def write(self):
        def write(line):
            with suppress(BrokenPipeError):
                self.nodes[0].popen.stdin.write(line)
                self.nodes[0].popen.stdin.flush()

        async for line in self._unwritten:
            await trio.to_thread.run_sync(write, line, abandon_on_cancel=True)

    async def watch(self):
        while True:
            new = min(node.delivered for node in self.nodes) - len(self.delivered_at)
            self.delivered_at += [trio.current_time()] * new
            await trio.sleep(POLL)


async def until(condition, seconds, what):
    with trio.move_on_after(seconds):
        while not condition():
            await trio.sleep(POLL)
        return
    raise MissError(f"{seconds:.0f} s were not enough to {what}")


@asynccontextmanager
async def open_cluster(round_trip, bits, transport):
    ports = free_ports(4)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        async with trio.open_nursery() as nursery:
            doors = [await nursery.start(Relay(port, round_trip / 2, bits).run) for port in ports]
            file, keys = qofab.generate_cluster(4, addresses=[f"127.0.0.1:{d}" for d in doors])
            qofab.save_cluster(file, folder / "cluster.toml")
            for node, key in enumerate(keys):
                qofab.save_key(key, folder / f"{node}.key")
            cluster = Cluster(folder, stack, ports, transport)
            nursery.start_soon(cluster.write)
            nursery.start_soon(cluster.watch)
            cluster.offer(16)
            await cluster.drain(30)
            yield cluster
            nursery.cancel_scope.cancel()


async def burst(transport):
    bits, rate, size = 10e6, 100, 4000
    async with open_cluster(0.1, bits, transport) as cluster:
        async with trio.open_nursery() as load:
            load.start_soon(cluster.load, rate, size)
            await trio.sleep(2)
            before = await cluster.median_latency(await cluster.sample(3), "the steady load")
            for _ in range(3):
                cluster.offer(2**20)
            await trio.sleep(2 * 3 * 2**20 / (bits / 8 - rate * size))
            after = await cluster.median_latency(await cluster.sample(3), "what followed the burst")
            load.cancel_scope.cancel()
        report = f"latency {before:.2f} s, then {after:.2f} s"
        if after > 1.5 * before:
            raise MissError(report)
        await cluster.drain(20)
    return report


async def restart(transport):
    round_trip, away = 0.4, 10

    def is_level():
        due = bisect_right(cluster.offered_at, trio.current_time() - 15 * round_trip)
        return cluster.nodes[3].delivered >= due

    async with open_cluster(round_trip, 100e6, transport) as cluster:
        async with trio.open_nursery() as load:
            load.start_soon(cluster.load, 50, 2**16)
            await trio.sleep(4)
            cluster.nodes[3].stop()
            await trio.sleep(away)
            cluster.nodes[3], returned = cluster.start(3), trio.current_time()
            await until(is_level, 2 * away + 20 * round_trip, "bring node 3 level")
            report = f"away {away} s, level in {trio.current_time() - returned:.1f} s"
            load.cancel_scope.cancel()
        await cluster.drain(20)
    return report


def main():
    cases = {"burst": burst, "restart": restart}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--case", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--transport", choices=["tcp", "zeromq"], default="tcp")
    args, status = parser.parse_args(), 0
    for name in args.case:
        try:
            with tidy_exit():
                print(f"{name}: came through: {trio.run(cases[name], args.transport)}", flush=True)
        except* MissError as misses:
            while isinstance(misses, ExceptionGroup):
                misses = misses.exceptions[0]
            print(f"{name}: DID NOT come through: {misses}", flush=True)
            status = 1
    return status


if __name__ == "__main__":
    raise SystemExit(main())
