"""Standard streams that never hold up the node, and a progress bar.

The descriptors may be shared with a shell, so their blocking mode is left as it is. Instead every
read and write happens on a daemon thread, below Python's buffers, and a thread that is stuck is
left behind at exit.
"""

import errno
import fcntl
import logging
import os
import queue
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from qofab._base.limits import MIB, WAITING_LOG_LINES
from qofab.errors import QofabError

_STDIN, _STDOUT, _STDERR = range(3)
_CHUNK = MIB
_GRACE = 1.0
"""Seconds that a node which is stopping gives a reader to take what is being written."""
_WIDTH = 30
_REDRAW_SECONDS = 0.1


@contextmanager
def streams(level: str) -> Iterator["_StderrHandler"]:
    """Make the streams safe to use, and log to standard error. Enter it before opening a file."""
    _prepare()
    logger, handler = logging.getLogger("qofab"), _StderrHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        handler.finish()


def _prepare() -> None:
    if sys.stdout is None:
        raise QofabError("standard output is closed; send it to /dev/null to discard the blocks")
    for descriptor, stream in ((_STDIN, sys.stdin), (_STDERR, sys.stderr)):
        if stream is None:  # Otherwise the next file or socket would take its number.
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    # A background job that reads its terminal is otherwise suspended, and the node with it.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    if sys.platform == "linux":
        with suppress(OSError):  # What gathers in the pipe during one submit makes the next.
            fcntl.fcntl(_STDIN, fcntl.F_SETPIPE_SZ, _CHUNK)


def input_chunks() -> Iterator[bytes]:
    """Standard input as it arrives. This blocks: advance it on a thread."""
    while True:
        try:
            chunk = os.read(_STDIN, _CHUNK)
        except BlockingIOError:
            select.select([_STDIN], [], [])
        except OSError as error:
            if error.errno != errno.EIO or not os.isatty(_STDIN):
                raise QofabError(f"cannot read standard input: {error.strerror}") from None
            time.sleep(0.2)  # In the background, until the job is brought forward.
        else:
            if not chunk:
                return
            yield chunk


async def next_batch(batches: Iterator[list[bytes]]) -> list[bytes] | None:
    """Advance an iterator that reads `input_chunks`. None means that the input has ended."""
    return await trio.to_thread.run_sync(next, batches, None, abandon_on_cancel=True)


async def write_output(data: bytes) -> None:
    """Write to standard output. If cancelled, finish first, unless the reader is stuck."""
    async with trio.open_nursery() as nursery:
        writing = trio.CancelScope(shield=True)
        nursery.start_soon(_limit_when_cancelled, writing)
        with writing:
            await trio.to_thread.run_sync(_write_output, data, abandon_on_cancel=True)
        nursery.cancel_scope.cancel()


def _write_output(data: bytes) -> None:
    try:
        _write(_STDOUT, data)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise QofabError(f"cannot write to standard output: {error.strerror}") from None


async def _limit_when_cancelled(scope: trio.CancelScope) -> None:
    try:
        await trio.sleep_forever()
    finally:
        scope.deadline = trio.current_time() + _GRACE


class _StderrHandler(logging.Handler):
    """Queues lines for a thread. When too many wait, it drops new ones and later says how many."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._dropped = 0
        self.errors = 0
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        self.errors += record.levelno >= logging.ERROR
        if self._lines.qsize() >= WAITING_LOG_LINES:
            self._dropped += 1
        else:
            self._report_dropped()
            self._lines.put(self.format(record) + "\n")

    def finish(self) -> None:
        self._report_dropped()
        self._lines.put("")
        self._thread.join(_GRACE)

    def _report_dropped(self) -> None:
        if self._dropped:
            self._lines.put(f"{self._dropped} log lines were dropped: standard error is slow\n")
            self._dropped = 0

    def _drain(self) -> None:
        for line in iter(self._lines.get, ""):
            with suppress(OSError):
                _write(_STDERR, line.encode(errors="backslashreplace"))


def _write(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


class ProgressBar:
    """On a terminal it is redrawn in place. Elsewhere it prints `lines` lines in all."""

    def __init__(self, lines: int = 0) -> None:
        self._lines = lines
        self._printed = 0
        self._due = 0.0

    def show(self, done: int, total: int, text: str) -> None:
        line = f"[{'#' * (_WIDTH * done // total):{_WIDTH}}] {text}"
        if not sys.stderr.isatty():
            if self._lines * done // total > self._printed:
                self._printed = self._lines * done // total
                print(line, file=sys.stderr)
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + _REDRAW_SECONDS
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def wipe(self) -> None:
        if self._due:
            self._due = 0.0
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
