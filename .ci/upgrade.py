"""Upgrades a loaded cluster of four processes from the release to today's code, node by node.

Usage: python upgrade.py RELEASE, where RELEASE is a Python that has the release installed.
The folder `tests` must be on PYTHONPATH.

Each node is killed with SIGKILL and starts again on its store. While one is down the other three
are all needed for a quorum, so progress then shows that the two versions work together.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

import attrs
import trio
from cli_processes import Site

NODES = 4
PATIENCE = 45
"""Seconds for one stage. A stage takes one or two, so only a failure waits this long."""
TICK = 0.02
"""Seconds between two bursts of the load."""
SHARED = 10
"""Payloads in a burst that go to all nodes. Each node also gets one that no other is given."""
STAGE_BURSTS = 20

HOST = Path(__file__).with_name("upgrade_host.py")
PYTHONS = {"old": [sys.argv[1], "-I"], "new": [sys.executable]}  # -I ignores PYTHONPATH.
ALARM = re.compile(r"^(ERROR|CRITICAL|Traceback)|\bfault|another cluster", re.MULTILINE)
MAKE_FILES = """
import sys, qofab
cluster, keys = qofab.generate_cluster(4, consensus=sys.argv[1], addresses=sys.argv[2:])
qofab.save_cluster(cluster, "cluster.toml")
for number, key in enumerate(keys):
    qofab.save_key(key, f"{number}.key")
"""


class CheckError(Exception):
    pass


@attrs.define
class Node:
    """One life of a node's process."""

    number: int
    version: str
    process: trio.Process
    height: int = 0
    delivered: set = attrs.Factory(set)
    ended: trio.Event = attrs.Factory(trio.Event)

    def __str__(self):
        return f"node {self.number} ({self.version})"


class Upgrade:
    def __init__(self, folder, nursery):
        self.folder, self.nursery = folder, nursery
        self.running = {}
        self.given, self.accepted = set(), set()
        self.history = []
        """Each delivery as the first node to reach its height had it."""
        self.burst = 0
        self.load = trio.CancelScope()

    async def run(self):
        for number in range(NODES):
            await self.start(number, "old")
        self.nursery.start_soon(self.feed)
        await self.progress()
        # The last old node restarts as it is first, so that it catches up from new ones alone.
        for number, version in (0, "new"), (1, "new"), (2, "new"), (3, "old"), (3, "new"):
            await self.kill(number)
            await self.progress()
            await self.start(number, version)
            await self.progress()
        self.load.cancel()
        await self.until(
            "not every accepted payload was delivered",
            lambda node: node.height == len(self.history) and self.accepted <= node.delivered,
        )
        for number in range(NODES):
            await self.kill(number)

    async def start(self, number, version):
        files = [self.folder / name for name in ("cluster.toml", f"{number}.key", f"{number}.db")]
        with open(self.folder / f"{number}.log", "a") as log:
            print(f"(starts as {version})", file=log, flush=True)
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            command = [*PYTHONS[version], HOST, *files]
            process = await trio.lowlevel.open_process(command, **pipes)
        self.running[number] = Node(number, version, process)
        self.nursery.start_soon(self.watch, self.running[number])

    async def kill(self, number):
        node = self.running.pop(number)
        node.process.kill()
        await node.ended.wait()

    async def feed(self):
        with self.load:
            for self.burst in count(1):
                shared = [f"{self.burst}.{place} for all" for place in range(SHARED)]
                for node in list(self.running.values()):
                    payloads = [*shared, f"{self.burst} for node {node.number}"]
                    self.given.update(payloads)
                    with suppress(trio.BrokenResourceError):
                        await node.process.stdin.send_all("\n".join([*payloads, ""]).encode())
                await trio.sleep(TICK)

    async def progress(self):
        """Every running node delivers a payload that each of them alone has yet to be given."""
        wanted = {f"{self.burst + STAGE_BURSTS} for node {number}" for number in self.running}
        await self.until("no progress", lambda node: wanted <= node.delivered)

    async def until(self, failure, holds):
        stage = " ".join(
            self.running[number].version if number in self.running else "---"
            for number in range(NODES)
        )
        began = trio.current_time()
        while behind := [str(node) for node in self.running.values() if not holds(node)]:
            if trio.current_time() > began + PATIENCE:
                raise CheckError(f"{stage}: {failure} in {PATIENCE} s on {', '.join(behind)}")
            await trio.sleep(TICK)
        seconds = trio.current_time() - began
        print(f"        {stage}  height {len(self.history):4}  {seconds:4.1f} s", flush=True)

    async def watch(self, node):
        try:
            unfinished = b""
            async for chunk in node.process.stdout:
                *lines, unfinished = (unfinished + chunk).split(b"\n")
                for fields in map(json.loads, lines):
                    if "accepted" in fields:
                        self.accepted.update(fields["accepted"])
                    else:
                        self.check(node, fields)
            if self.running.get(node.number) is node:
                raise CheckError(f"{node} ended with status {await node.process.wait()}")
        finally:
            node.process.kill()
            with trio.CancelScope(shield=True):
                await node.process.wait()
            node.ended.set()

    def check(self, node, delivery):
        if blamed := delivery.pop("blames"):
            raise CheckError(f"{node} counts a fault of node {blamed[0]}")
        node.height += 1
        if node.height > len(self.history):
            self.history.append(delivery)
        if delivery["height"] != node.height or delivery != self.history[node.height - 1]:
            raise CheckError(f"{node} disagrees on the delivery at height {node.height}")
        for payload, times in Counter(delivery["payloads"]).items():
            if times > 1 or payload in node.delivered or payload not in self.given:
                raise CheckError(f"{node} repeated or made up the payload {payload!r}")
        node.delivered.update(delivery["payloads"])


async def try_upgrade(consensus, folder, addresses):
    await trio.run_process([*PYTHONS["old"], "-c", MAKE_FILES, consensus, *addresses], cwd=folder)
    async with trio.open_nursery() as nursery:
        upgrade = Upgrade(folder, nursery)
        await upgrade.run()
    for log in sorted(folder.glob("*.log")):
        if ALARM.search(log.read_text()):
            raise CheckError(f"node {log.stem} logged a fault or an error")
    with trio.fail_after(PATIENCE):
        command = [*PYTHONS["new"], "-m", "qofab", "audit", "cluster.toml", "0.db"]
        audit = await trio.run_process(command, cwd=folder, capture_stdout=True, check=False)
    if audit.returncode:
        raise CheckError(f"the store of node 0 fails its audit:\n{audit.stdout.decode()}")
    return len(upgrade.accepted)


def main(consensus):
    with tempfile.TemporaryDirectory(prefix="qofab-upgrade-") as name, Site(Path(name)) as site:
        folder, addresses = site.folder, [site.reserve() for _ in range(NODES)]
        try:
            accepted = trio.run(try_upgrade, consensus, folder, addresses)
        except* CheckError as group:
            for log in sorted(folder.glob("*.log")):
                for line in log.read_text().splitlines()[-20:]:
                    print(f"node {log.stem}: {line[:200]}", file=sys.stderr)
            failure = f'FAILED  "{consensus}": {group.exceptions[0]}'
        else:
            print(f'ok      "{consensus}": {accepted:,} accepted payloads, each once, in one order')
            return
    sys.exit(failure)


if __name__ == "__main__":
    main("pbft")
    main("async")
