"""What each process of a run measures, and how it reports."""

import resource
import signal
import sys
import time
from collections.abc import Awaitable, Callable
from multiprocessing.connection import Connection

import attrs
import numpy as np
import trio
from nacl.signing import SigningKey
from numpy.typing import NDArray

from qofab._bench.plan import Plan
from qofab.errors import QofabError
from qofab.node import Node

LATENCY_BINS = 1e-5 * 1.01 ** np.arange(2100)
"""The upper edges, in seconds, of a histogram that is good to one percent."""

_KEY = SigningKey(bytes(32))
_SIGNED = _KEY.sign(bytes(32))


def verification_seconds(repeats: int = 1000) -> float:
    """The CPU time of one Ed25519 verification now: a unit that carries to other machines."""
    verify = _KEY.verify_key.verify
    verify(_SIGNED)
    began = time.thread_time()
    for _ in range(repeats):
        verify(_SIGNED)
    return (time.thread_time() - began) / repeats


@attrs.frozen
class Reading:
    time: float
    cpu: float
    payloads: int
    rounds: int
    bytes_sent: int
    resident: int
    """The peak of resident memory so far, in bytes."""


@attrs.frozen
class NodeReport:
    first: Reading
    last: Reading
    latencies: NDArray[np.int64]
    verification: float = 0
    """The mean of samples taken throughout the measurement. Only nodes give this and the rest."""
    digests: dict[int, bytes] = attrs.Factory(dict)
    receive_order: list[bytes] = attrs.Factory(list)
    """A stretch from the start of the measurement."""


class Meter:
    """Counts a process's payloads, and tells by the plan when its measurement begins and ends."""

    def __init__(self, plan: Plan, start: float, node: Node | None = None) -> None:
        self._plan, self._start, self._node = plan, start, node
        self._payloads = 0
        self._histogram = np.zeros(len(LATENCY_BINS) + 1, np.int64)
        # Unwrapping runs far ahead of the blocks, so only a whole run of envelopes is exact.
        self.first = self._read() if plan.presealed else None

    def count(self, payloads: int, latencies: NDArray[np.float64] | None) -> NodeReport | None:
        """The report, once the measurement is over."""
        plan, now = self._plan, time.monotonic()
        self._payloads += payloads
        if self.first is None:
            if now >= self._start + plan.warm_up and self._payloads >= plan.skip:
                self.first = self._read()
            return None
        if latencies is not None:
            np.add.at(self._histogram, np.searchsorted(LATENCY_BINS, latencies), 1)
        over = now >= self.first.time + plan.seconds and self._payloads >= plan.payloads
        if self._payloads >= plan.envelopes if plan.presealed else over:
            return NodeReport(self.first, self._read(), self._histogram)
        return None

    def _read(self) -> Reading:
        rounds = sent = 0
        if self._node:
            now = self._node.statistics()
            rounds, sent = now.round, sum(peer.bytes_sent for peer in now.peers)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        return Reading(time.monotonic(), time.process_time(), self._payloads, rounds, sent, peak)


def run_child(main: Callable[[], Awaitable[None]], pipe: Connection) -> None:
    """`main` calls `wait_for_start`, and later sends its report. It ends when the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        try:
            trio.run(main)
        except QofabError as error:
            pipe.send(error)
    except* (EOFError, ConnectionError):
        pass  # The pipe has closed early: the run was stopped, or another process has failed.


async def wait_for_start(pipe: Connection, address: str | None = None) -> tuple[float, list[str]]:
    """Say that this process is ready, with its gateway's address, and wait until it is time.

    Returns that time, and the addresses of all the gateways.
    """
    pipe.send(address)
    await trio.lowlevel.wait_readable(pipe.fileno())
    start, gateways = pipe.recv()
    await trio.sleep(max(start - time.monotonic(), 0))
    return start, gateways
