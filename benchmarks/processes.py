"""`qofab run` processes on this machine, fed and read through pipes."""

import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import qofab
from qofab.cli._signals import tidy_exit
from qofab.transports import free_addresses

SIZE = 250
BURST = 16
PATIENCE = 900


def lines(start, stop, node):
    """Distinct payloads in bursts, which overtake each other differently at each node."""
    rng = random.Random(node)
    bursts = sorted(range(start, stop, BURST), key=lambda first: first + 8 * BURST * rng.random())
    numbers = (number for first in bursts for number in range(first, min(first + BURST, stop)))
    return b"".join([b"%*d\n" % (SIZE, number) for number in numbers])


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"no result after {PATIENCE} seconds")
        time.sleep(0.02)


class Process:
    def __init__(self, arguments):
        command = [sys.executable, "-m", "qofab", "run", "--log-level=error", *map(str, arguments)]
        self.popen = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=2**20
        )
        self.delivered, self.digest = 0, None
        threading.Thread(target=self._read, daemon=True).start()

    def feed(self, data):
        def write():
            with suppress(BrokenPipeError):
                self.popen.stdin.write(data)
                self.popen.stdin.flush()

        thread = threading.Thread(target=write, daemon=True)
        thread.start()
        return thread

    def stop(self):
        self.popen.kill()
        self.popen.wait()

    def _read(self):
        for line in self.popen.stdout:
            block = json.loads(line)
            self.digest = block["digest"]
            self.delivered += len(block["payloads"])


class Cluster(ExitStack):
    def __enter__(self):
        self.enter_context(tidy_exit())
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        cluster, keys = qofab.generate_cluster(4, addresses=free_addresses(4))
        qofab.save_cluster(cluster, self.folder / "cluster.toml")
        for node, key in enumerate(keys):
            qofab.save_key(key, self.folder / f"{node}.key")
        return self

    def start(self, node, *, durable=False):
        store = ["--data", self.folder / f"{node}.db"] if durable else ["--in-memory"]
        process = Process([self.folder / "cluster.toml", self.folder / f"{node}.key", *store])
        self.callback(process.stop)
        return process


def all_deliver(processes, count):
    wait_for(lambda: all(process.delivered >= count for process in processes))
    if len({(process.delivered, process.digest) for process in processes}) != 1:
        raise SystemExit("the nodes disagree")
