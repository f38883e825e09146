"""One process of the demo: `qofab run`, which also records its true receive order.

Given envelopes, in base64, it records a trace too: when it stored each delivery, and when it sent
each frame. All four processes read one monotonic clock, so their traces can be merged. It prints an
empty line once it listens, and ends if the demo's own process is gone.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, BinaryIO

import attrs
import msgpack
import trio

from qofab.cli import _run, _stdio
from qofab.cli._signals import until_signal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import QofabError
from qofab.events import Persist
from qofab.node import Node, open_node
from qofab.storage import MemoryStore
from qofab.transports import Transport


async def _main(args: argparse.Namespace) -> None:
    with open(args.receive_order, "wb") as file, open(args.trace, "wb") as trace:
        opener = partial(_open_traced, trace) if args.format == "base64" else open_node

        def record(ids: Sequence[bytes]) -> None:
            file.write(b"".join(ids))
            file.flush()

        async with (
            _run.start(args, partial(opener, on_list=record)) as node,
            trio.open_nursery() as nursery,
        ):
            await _stdio.write_output(b"\n")
            nursery.start_soon(_run.serve, args, node)
            while os.getppid() == args.parent:
                await trio.sleep(0.25)
            nursery.cancel_scope.cancel()


def _open_traced(
    file: BinaryIO, cluster: Cluster, key: NodeKey, transport: Transport, **options: Any
) -> AbstractAsyncContextManager[Node]:
    def note(what: object) -> None:
        file.write(msgpack.packb((time.monotonic_ns(), what)))
        file.flush()

    options["store"] = _TracedStore(note)
    return open_node(cluster, key, _TracedTransport(transport, note), **options)


class _TracedStore(MemoryStore):
    def __init__(self, note: Callable[[object], None]) -> None:
        super().__init__()
        self._note = note

    def write(self, effect: Persist) -> None:
        super().write(effect)
        for delivery in effect.deliveries:
            self._note(attrs.astuple(delivery))


class _TracedTransport:
    def __init__(self, inner: Transport, note: Callable[[object], None]) -> None:
        self.run = inner.run
        self._inner, self._note, self._last = inner, note, b""

    def send(self, to: int, frame: bytes) -> None:
        if frame is not self._last:
            self._last = frame
            self._note(frame)
        self._inner.send(to, frame)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    _run.configure(parser)
    parser.add_argument("--receive-order", required=True)
    parser.add_argument("--trace", required=True)
    parser.add_argument("--parent", type=int, required=True)
    failure = None
    try:
        with _stdio.streams("WARNING"):
            until_signal(lambda: _main(parser.parse_args()))
    except* (QofabError, OSError) as errors:
        failure = str(errors.exceptions[0])
    except* MemoryError:
        failure = "out of memory"
    sys.exit(failure)
