"""The demo's four processes: starting, feeding, killing one, and collecting what they print."""

import base64
import binascii
import json
import os
import random
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import msgpack
import trio

from qofab._base.ids import ID_SIZE, split_ids
from qofab._base.limits import MIB
from qofab.errors import QofabError
from qofab.events import Deliver

NODES = 4
VICTIM = 3

_SPREAD = 4
"""A payload reaches a node up to this many places late."""
_PATIENCE = 60
"""Seconds without any progress after which the demo gives up."""
_PROGRESS_INTERVAL = 2

_Traced: TypeAlias = tuple[int, Deliver | bytes]
"""Nanoseconds, and the delivery that had been stored by then, or the frame about to be sent."""


@attrs.define
class Record:
    """What one node did."""

    deliveries: list[Deliver] = attrs.Factory(list)
    delivered: int = 0
    received: list[bytes] = attrs.Factory(list)
    opened: list[bytes] = attrs.Factory(list)
    """The payloads of its blocks."""
    trace: list[_Traced] = attrs.Factory(list)
    """Only if the payloads are sealed. `deliveries` then come from it, to hold the envelopes."""
    height: int = 0


class Demo:
    """One run on the cluster whose files are in `folder`.

    The victim is killed when it has delivered a third of the payloads. The second half of the
    input is held back until then, so that the survivors have work left however short it is.
    """

    def __init__(
        self, folder: Path, transport: str, payloads: Sequence[bytes], sealed: bool
    ) -> None:
        self.records = [Record() for _ in range(NODES)]
        self.seconds = 0.0
        self._folder = folder
        self._transport = transport
        self._total = len(payloads)
        self._sealed = sealed
        lines = list(map(base64.b64encode, payloads)) if sealed else payloads
        self._inputs = [_as_received(lines, node) for node in range(NODES)]
        self._ready = [trio.Event() for _ in range(NODES)]
        self._finished = [trio.Event() for _ in range(NODES)]
        self._killed = trio.Event()

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            processes = [await self._spawn(node, stack) for node in range(NODES)]
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch)
                for node, process in enumerate(processes):
                    nursery.start_soon(self._collect, node, process)
                for ready in self._ready:
                    await ready.wait()
                began = trio.current_time()
                for node, process in enumerate(processes):
                    nursery.start_soon(self._feed, node, process)
                for finished in self._finished:
                    await finished.wait()
                self.seconds = trio.current_time() - began
                nursery.cancel_scope.cancel()
        for node, record in enumerate(self.records):
            joined = (self._folder / f"node{node}.order").read_bytes()
            record.received = split_ids(joined[: len(joined) // ID_SIZE * ID_SIZE])
            if self._sealed:
                record.trace = list(_read_trace(self._folder / f"node{node}.trace"))
                stored = [what for _, what in record.trace if isinstance(what, Deliver)]
                record.deliveries = stored[: record.height]

    async def _spawn(self, node: int, stack: AsyncExitStack) -> trio.Process:
        files = self._folder / f"node{node}"
        command = [
            *(sys.executable, "-P", "-m", "qofab.cli._demo.node"),
            *(str(self._folder / "cluster.toml"), f"{files}.key", f"--transport={self._transport}"),
            *(f"--receive-order={files}.order", f"--trace={files}.trace"),
            f"--parent={os.getpid()}",
            "--in-memory",
            *(("--format=base64",) if self._sealed else ()),
        ]
        with open(f"{files}.log", "wb") as log:
            process = await trio.lowlevel.open_process(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # Ctrl-C reaches the demo alone, which ends the nodes.
            )
        stack.push_async_callback(_end, process)
        return process

    async def _feed(self, node: int, process: trio.Process) -> None:
        assert process.stdin is not None
        lines, half = self._inputs[node], (self._total + 1) // 2
        with suppress(trio.BrokenResourceError):  # `_collect` reports a node that has died.
            await process.stdin.send_all(b"\n".join([*lines[:half], b""]))
            await self._killed.wait()
            await process.stdin.send_all(b"\n".join([*lines[half:], b""]))

    async def _collect(self, node: int, process: trio.Process) -> None:
        assert process.stdout is not None
        record, unread = self.records[node], bytearray()
        goal = (self._total + 2) // 3 if node == VICTIM else self._total
        while record.delivered < goal:
            chunk = await process.stdout.receive_some(MIB)
            if not chunk:
                status = await process.wait()
                raise QofabError(f"node {node} ended with status {status}{self._last_words(node)}")
            self._ready[node].set()
            unread += chunk
            if b"\n" in chunk:
                *lines, unread = unread.split(b"\n")
                for line in filter(None, lines):
                    _note(record, json.loads(line))
        if node == VICTIM:
            process.kill()
            await process.wait()
            print(f"Killed node {node} with SIGKILL, after {record.delivered:,} payloads.")
            self._killed.set()
        self._finished[node].set()

    async def _watch(self) -> None:
        least, since = 0, trio.current_time()
        while trio.current_time() - since < _PATIENCE:
            await trio.sleep(_PROGRESS_INTERVAL)
            counts = [record.delivered for record in self.records]
            del counts[VICTIM]
            if min(counts) > least:
                least, since = min(counts), trio.current_time()
                print(f"  {least:,} of {self._total:,} delivered")
        logs = "".join(map(self._last_words, range(NODES)))
        raise QofabError(f"no progress for {_PATIENCE} seconds, at {least:,} payloads{logs}")

    def _last_words(self, node: int) -> str:
        lines = (self._folder / f"node{node}.log").read_text(errors="replace").splitlines()
        return "".join(f"\n  node {node}: {line}" for line in lines[-5:])


def _as_received(payloads: Sequence[bytes], node: int) -> list[bytes]:
    """The payloads in the slightly different order in which they reach `node`."""
    pick = random.Random(node)
    arrivals = [place + _SPREAD * pick.random() for place in range(len(payloads))]
    return [payloads[place] for place in sorted(range(len(payloads)), key=arrivals.__getitem__)]


async def _end(process: trio.Process) -> None:
    process.kill()
    with trio.CancelScope(shield=True):
        await process.wait()
        for pipe in filter(None, (process.stdin, process.stdout)):
            await pipe.aclose()


def _read_trace(path: Path) -> Iterator[_Traced]:
    """The last entry of a node that was killed may be cut short, and is then left out."""
    with path.open("rb") as file:
        for at, what in msgpack.Unpacker(file, use_list=False):
            yield at, what if isinstance(what, bytes) else Deliver(*what)


def _note(record: Record, line: dict[str, Any]) -> None:
    payloads = tuple(map(binascii.a2b_base64, line["payloads"]))
    record.height = line["height"]
    record.delivered += len(payloads) + len(line["void"])
    record.opened += payloads
    ends, digest = tuple(line["set_ends"]), bytes.fromhex(line["digest"])
    record.deliveries.append(Deliver(record.height, payloads, ends, digest))
