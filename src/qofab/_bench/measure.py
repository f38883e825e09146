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

from qofab.errors import QofabError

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
class StartSignal:
    time: float
    gateways: list[str]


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
    verification: float
    """The mean of samples taken throughout the measurement."""
    latencies: NDArray[np.int64]
    digests: dict[int, bytes]
    receive_order: list[bytes]
    """A stretch from the start of the measurement."""


def take_reading(payloads: int, rounds: int = 0, bytes_sent: int = 0) -> Reading:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return Reading(time.monotonic(), time.process_time(), payloads, rounds, bytes_sent, peak)


class Histogram:
    def __init__(self) -> None:
        self.counts = np.zeros(len(LATENCY_BINS) + 1, np.int64)

    def add(self, latencies: NDArray[np.float64]) -> None:
        np.add.at(self.counts, np.searchsorted(LATENCY_BINS, latencies), 1)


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


async def wait_for_start(pipe: Connection, address: str | None = None) -> StartSignal:
    """Say that this process is ready, with its gateway's address, and wait until it is time."""
    pipe.send(address)
    await trio.lowlevel.wait_readable(pipe.fileno())
    start: StartSignal = pipe.recv()
    await trio.sleep(max(start.time - time.monotonic(), 0))
    return start
