"""Real `qofab` processes for tests."""

import base64
import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import qofab

QOFAB = [sys.executable, "-m", "qofab"]
PATIENCE = 120


def eventually(condition, explain=str):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, explain()
        time.sleep(0.01)


def lines(payloads):
    return b"".join(payload + b"\n" for payload in payloads)


class Process:
    """One `qofab run`. Threads read its output and its log, unless told to wait."""

    def __init__(self, arguments, reading, logging):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.popen = subprocess.Popen([*QOFAB, "run", *map(str, arguments)], **pipes)
        self.deliveries, self.payloads, self._log = [], [], []
        self._threads = []
        if logging:
            self.start_logging()
        if reading:
            self.start_reading()

    @property
    def log(self):
        return "".join(self._log)

    def start_logging(self):
        self._background(self._read_log)

    def start_reading(self):
        self._background(self._read_output)

    def feed(self, data, *, close=False):
        def write():
            with suppress(BrokenPipeError):
                self.popen.stdin.write(data)
                self.popen.stdin.flush()
                if close:
                    self.popen.stdin.close()

        self._background(write)

    def until(self, condition):
        def holds():
            assert condition() or self.popen.poll() is None, self.log
            return condition()

        eventually(holds, lambda: f"{len(self.payloads)} payloads\n{self.log}")

    def delivers(self, count):
        self.until(lambda: len(self.payloads) >= count)
        return self.payloads

    def logs(self, text):
        self.until(lambda: text in self.log)

    def finish(self, signal=None):
        if signal is not None:
            self.popen.send_signal(signal)
        status = self.popen.wait(PATIENCE)
        for thread in self._threads:
            thread.join()
        for pipe in (self.popen.stdin, self.popen.stdout, self.popen.stderr):
            with suppress(BrokenPipeError):
                pipe.close()
        assert "Traceback" not in self.log, self.log
        return status

    def _background(self, job):
        self._threads.append(threading.Thread(target=job, daemon=True))
        self._threads[-1].start()

    def _read_output(self):
        for line in self.popen.stdout:
            if line.endswith(b"\n"):  # A killed process may leave half a line.
                self.deliveries.append(json.loads(line))
                self.payloads += map(base64.b64decode, self.deliveries[-1]["payloads"])

    def _read_log(self):
        for line in self.popen.stderr:
            self._log.append(line.decode())


class Site(ExitStack):
    """The files of one cluster, and the processes that run on them until this closes."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def create(self, n, **options):
        addresses = [self.reserve() for _ in range(n)]
        self.cluster, keys = qofab.generate_cluster(n, addresses=addresses, **options)
        qofab.save_cluster(self.cluster, self.folder / "cluster.toml")
        for node, key in enumerate(keys):
            qofab.save_key(key, self.folder / f"node{node}.key")

    def reserve(self):
        """A free address. On Linux it stays reserved, also while its node is down."""
        sock = self.enter_context(socket.socket())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{sock.getsockname()[1]}"
        if sys.platform != "linux":
            sock.close()
        return address

    def run(self, node, *flags, data=False, reading=True, logging=True, cluster="cluster.toml"):
        store = ["--data", self.folder / f"node{node}.db"] if data else []
        if not data and "--data" not in flags:
            store = ["--in-memory"]
        files = [self.folder / cluster, self.folder / f"node{node}.key"]
        process = Process([*files, *store, *flags], reading, logging)
        self.callback(process.finish)
        self.callback(process.popen.kill)
        return process
