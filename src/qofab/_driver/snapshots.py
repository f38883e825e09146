"""Saving and fetching snapshots under trio, a piece at a time."""

import logging
import tempfile
import weakref
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack
from functools import partial
from io import BytesIO
from typing import IO, TypeVar

import trio

from qofab._base.limits import SNAPSHOT_PIECE
from qofab._driver.store import SharedStore, on_a_thread
from qofab._host.application import Readable
from qofab._host.runner import HostCall
from qofab._kernel.journal import Journal
from qofab._sync.reader import (
    Snapshot,
    check_floor_wanted,
    check_snapshot_height,
    stored_piece,
)
from qofab._sync.snapshot_store import Kept, SnapshotStore
from qofab.errors import PrunedError, QofabError, UsageError
from qofab.events import FetchSnapshot, Prune, SaveSnapshot
from qofab.storage import Store

T = TypeVar("T")

_IN_MEMORY = 8 * SNAPSHOT_PIECE

_logger = logging.getLogger("qofab")


class SnapshotCalls:
    def __init__(self, store: SharedStore, ask: Callable[[HostCall, str], Awaitable[None]]) -> None:
        """`ask(request, method)` returns once the turn that took the request is stored."""
        self._store = store
        self._ask = ask
        self._saving = trio.StrictFIFOLock()
        self._thread = trio.CapacityLimiter(1)

    async def save(self, height: int, data: bytes | Readable) -> None:
        file = BytesIO(data) if isinstance(data, bytes | bytearray | memoryview) else data
        if not hasattr(file, "read"):
            raise UsageError(f"a snapshot is bytes or a binary file, not {type(data).__name__}")
        await self._store.query(lambda store: check_snapshot_height(Journal(store), height))
        async with self._saving:
            offset, more = 0, True
            while more:
                piece = await self._call(file, partial(_next_piece, file))
                more = len(piece) == SNAPSHOT_PIECE
                call = HostCall(SaveSnapshot(height, piece, offset, more))
                await self._ask(call, "save_snapshot")
                offset += len(piece)

    async def prune(self, height: int) -> None:
        check_floor_wanted(height)
        await self._ask(HostCall(Prune(height)), "prune")

    async def fetch(self) -> Snapshot:
        while True:
            fetched = self._store.fetched
            await self._ask(HostCall(FetchSnapshot()), "fetch_snapshot")
            await fetched.wait()
            base = await self._store.query(lambda store: SnapshotStore(Journal(store)).base)
            if base and (snapshot := await self._copy(base)):
                return snapshot

    async def _copy(self, base: Kept) -> Snapshot | None:
        """The copy can be read with no await, and outlasts the node's next snapshot."""
        size = base.manifest.size
        try:
            with ExitStack() as unless_whole:
                file: IO[bytes] = unless_whole.enter_context(
                    tempfile.TemporaryFile() if size > _IN_MEMORY else BytesIO()  # noqa: SIM115
                )
                for index in range(base.manifest.pieces):
                    piece = await self._store.query(partial(_stored_piece, base, index))
                    await self._call(file, partial(file.write, piece))
                await self._call(file, file.flush)
                unless_whole.pop_all()
        except PrunedError:
            return None
        except OSError as error:
            raise QofabError(
                f"cannot copy the snapshot of {size} bytes to the temporary folder "
                f"{tempfile.tempdir or 'of this system'}: {error.strerror}. Make room there, or "
                "name another in TMPDIR"
            ) from error
        snapshot = Snapshot(base.height, size, _pieces(file))
        weakref.finalize(snapshot, file.close)  # For one that is not read to its end.
        _logger.info("the snapshot of height %d is ready: %d bytes", base.height, size)
        return snapshot

    async def _call(self, file: object, action: Callable[[], T]) -> T:
        return action() if isinstance(file, BytesIO) else await on_a_thread(action, self._thread)


def _stored_piece(base: Kept, index: int, store: Store) -> bytes:
    return stored_piece(Journal(store), base, index)


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(partial(file.read, SNAPSHOT_PIECE), b"")


def _next_piece(file: Readable) -> bytes:
    """A pipe or a socket may give less than is asked for."""
    piece = bytearray()
    while len(piece) < SNAPSHOT_PIECE:
        part = file.read(SNAPSHOT_PIECE - len(piece))
        if not isinstance(part, bytes | bytearray):
            raise UsageError(f"a snapshot's file must give bytes, not {type(part).__name__}")
        if not part:
            break
        piece += part
    return bytes(piece)
