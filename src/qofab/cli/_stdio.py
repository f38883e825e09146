"""Standard streams that never hold up the node, the formats of their lines, and a progress bar.

The descriptors may be shared with a shell, so their blocking mode is left as it is. Instead every
read and write happens on a daemon thread, below Python's buffers, and a thread that is stuck is
left behind at exit.
"""

import argparse
import binascii
import codecs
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
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import trio

from qofab._base.limits import MIB, WAITING_LOG_LINES
from qofab._proofs.fields import block_json
from qofab.cluster import Cluster
from qofab.errors import QofabError
from qofab.events import Block

_STDIN, _STDOUT, _STDERR = range(3)
_CHUNK = MIB
_GRACE = 1.0
"""Seconds that a node which is stopping gives a reader to take what is being written."""
_WIDTH = 30
_REDRAW_SECONDS = 0.1

_log = logging.getLogger("qofab.run")

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_BASE64_SLACK = 64
"""Room on a base64 line for a byte-order mark and for spaces."""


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


def _input_chunks() -> Iterator[bytes]:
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
    """Advance an iterator that comes from `input_batches`. None means that the input has ended."""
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


# The formats of lines: payloads in, blocks out. Both work on many at a time.


def _raw_payloads(chunks: Iterable[bytes], cluster: Callable[[], Cluster]) -> Iterator[list[bytes]]:
    """Each line's bytes without the newline. A line over the limit is logged and left out."""
    warned = False
    for first, lines, limit in _split(chunks, cluster, lambda limit: limit):
        if first == 1 and lines[0].startswith((codecs.BOM_UTF8, *_UTF16_MARKS)):
            _log.warning("line 1 starts with a byte-order mark, which stays in its payload")
        if not warned and lines[0].endswith(b"\r"):
            warned = True
            _log.warning("line %d ends in a carriage return, which stays in its payload", first)
        if max(map(len, lines)) > limit:
            lines = [line for at, line in enumerate(lines, first) if _fits(at, len(line), limit)]
        yield lines


def _base64_payloads(
    chunks: Iterable[bytes], cluster: Callable[[], Cluster]
) -> Iterator[list[bytes]]:
    """Each line decoded. One that is not base64, or is over the limit, is logged and left out."""
    for first, lines, limit in _split(chunks, cluster, _longest_base64):
        payloads, longest = [], _longest_base64(limit)
        for number, line in enumerate(lines, first):
            if len(line) > longest:
                _too_large(number, limit)
                continue
            try:
                text = line.removeprefix(codecs.BOM_UTF8).strip()
                payload = binascii.a2b_base64(text, strict_mode=True)
            except binascii.Error as error:
                why = "it holds zero bytes, as UTF-16 does" if 0 in line else error
                _log.error("line %d was left out: it is not base64 (%s)", number, why)
                continue
            if _fits(number, len(payload), limit):
                payloads.append(payload)
        yield payloads


def _longest_base64(limit: int) -> int:
    return 4 * (limit // 3 + 1) + _BASE64_SLACK


_FORMATS = {"raw": _raw_payloads, "base64": _base64_payloads}


def add_format(parser: argparse._ActionsContainer) -> None:
    help = "of each input line (default: raw)"
    parser.add_argument("--format", choices=_FORMATS, default="raw", help=help)


def input_batches(format: str, cluster: Callable[[], Cluster]) -> Iterator[list[bytes]]:
    """The payloads of standard input, within the limit of the cluster in force by then."""
    return _FORMATS[format](_input_chunks(), cluster)


def block_line(block: Block) -> bytes:
    """One JSON object and a newline. `set_ends` counts the payloads that the line has."""
    left_out = sorted(
        block.repeats.union(at for at, opened in block.verdicts.items() if not opened)
    )
    ends = block.delivery.set_ends
    counts = [end - bisect_left(left_out, end) for end in ends] if left_out else ends
    return block_json(block, set_ends=counts) + b"\n"


def _split(
    chunks: Iterable[bytes], cluster: Callable[[], Cluster], longest: Callable[[int], int]
) -> Iterator[tuple[int, list[bytes], int]]:
    """Runs of lines, each with the number of its first and the limit on a payload by then.

    A line that is too long is cut. The limit then stays until it ends, so that no part of it fits.
    """
    number, unfinished, limit = 1, bytearray(), 0
    for chunk in chunks:
        lines = chunk.split(b"\n")
        if len(unfinished) <= longest(limit):
            limit = cluster().limits.max_payload
            unfinished += lines[0]
        if len(lines) > 1:
            lines[0], unfinished = bytes(unfinished), bytearray(lines.pop())
            yield number, lines, limit
            number += len(lines)
    if unfinished:
        yield number, [bytes(unfinished)], limit


def _fits(number: int, size: int, limit: int) -> bool:
    if size > limit:
        _too_large(number, limit)
    return size <= limit


def _too_large(number: int, limit: int) -> None:
    _log.error("line %d was left out: it is too large, over the limit of %d bytes", number, limit)
