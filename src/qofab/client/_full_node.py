"""A full node that holds no key. It executes verified blocks, and checks each of its outcomes."""

import logging
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing, nullcontext, suppress
from functools import partial
from inspect import isawaitable
from typing import IO, TypeVar

import anyio

from qofab._base import stream
from qofab._base.codec import MalformedError, decode
from qofab._base.limits import SNAPSHOT_PIECE
from qofab._base.stream import Kind, ProtocolError
from qofab._host.application import Readable
from qofab._kernel.signing import certifies
from qofab._ledger.outcomes import hashes_of
from qofab._proofs.result import BlockResults
from qofab._proofs.signed import OutcomeHashes
from qofab._sync.reader import Snapshot
from qofab._sync.snapshot_store import Manifest, Piece, SnapshotProof
from qofab.client._connection import Connection
from qofab.client._follower import BlockReader
from qofab.client._gateways import Gateways, Inquiry
from qofab.client._results import ask_for_block
from qofab.errors import ApplicationError, PrunedError
from qofab.events import Block, Executed, Outcome

T = TypeVar("T")

_OUTCOMES_AHEAD = 8
_PIECE_SECONDS = 2.0
"""For the gateway that sent the last piece. Then all are asked."""

_logger = logging.getLogger("qofab.client")


class FullNode:
    """The `Backend` of an executor that has only gateways."""

    def __init__(
        self, gateways: Gateways, on_outcome: Callable[[Block, Outcome], object] | None
    ) -> None:
        self._gateways, self._on_outcome = gateways, on_outcome
        self.turn = nullcontext()
        self._reader, self._next = BlockReader(gateways, 1), 1
        self._outcomes: dict[int, Inquiry[BlockResults]] = {}
        self._in_hand: tuple[Block, OutcomeHashes | None]
        self._file = ExitStack()

    def close(self) -> None:
        self._file.close()
        while self._outcomes:
            self._outcomes.popitem()[1].close()

    async def call(self, method: Callable[[], T]) -> T:
        return await anyio.to_thread.run_sync(method)

    async def block(self, height: int) -> Block:
        self._file.close()
        if height != self._next:
            self._reader = BlockReader(self._gateways, height)
        for each in range(height, height + _OUTCOMES_AHEAD):
            if each not in self._outcomes:
                self._outcomes[each] = ask_for_block(self._gateways, each, whole=False)
        if (block := await anext(self._reader, None)) is None:
            self._gateways.check()
        assert block
        self._next = height + 1
        with closing(self._outcomes.pop(height)) as question:
            proven = await question.wait(f"the outcome of height {height}")
        self._in_hand = block, proven.signed.outcome
        return block

    async def record(self, event: Executed, *, wait: bool) -> None:
        if event.outcome:
            block, proven = self._in_hand
            if hashes_of(event.outcome) != proven:
                message = f"the application's outcome of height {block.height} differs from"
                raise ApplicationError(f"{message} that which the members signed", block.height)
            if self._on_outcome and isawaitable(done := self._on_outcome(block, event.outcome)):
                await done

    async def save(self, height: int, data: bytes | Readable) -> None:
        """It keeps no snapshots."""

    def moved(self) -> None:
        """Nobody waits for that."""

    async def snapshot(self, above: int) -> Snapshot:
        self.close()
        self._next, first = 0, above + 1
        while True:
            accept, body = partial(self._accept_proof, above), stream.pack_place(above, 0)
            with closing(Inquiry(self._gateways, Kind.SNAPSHOT, body, accept)) as question:
                manifest = await question.wait("a snapshot")
            file = self._file.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with suppress(PrunedError):
                await self._download(manifest, question.answered_by, file)
                file.seek(0)
                template = "history is pruned, so a snapshot stands in for the heights %d to %d"
                _logger.warning(template, first, manifest.height)
                pieces = iter(partial(file.read, SNAPSHOT_PIECE), b"")
                return Snapshot(manifest.height, manifest.size, pieces)
            self._file.close()
            above = manifest.height

    def _accept_proof(self, above: int, body: bytes) -> Manifest:
        with suppress(MalformedError):
            proof = decode(SnapshotProof, body)
            manifest = proof.manifest
            if manifest.height > above and manifest.epoch < 2**32:
                signers = self._gateways.clusters.in_epoch(manifest.epoch)
                if certifies(signers, manifest.statement, proof.certificate):
                    return manifest
        raise ProtocolError("it offered a snapshot that the known members have not signed")

    async def _download(
        self, manifest: Manifest, source: Connection | None, file: IO[bytes]
    ) -> None:
        """From the last piece to the first, since each holds the hash of the one before."""
        digest = manifest.digest
        for index in reversed(range(manifest.pieces)):
            body, accept = stream.pack_place(manifest.height, index), partial(_accept_piece, digest)
            with closing(Inquiry(self._gateways, Kind.PIECE, body, accept, source)) as question:
                with anyio.move_on_after(_PIECE_SECONDS) as wait:
                    await question.wait("that snapshot")
                if wait.cancelled_caught:
                    question.ask_all()
                piece = await question.wait("that snapshot")
            digest, source = piece.before, question.answered_by
            file.seek(index * SNAPSHOT_PIECE)
            await self.call(partial(file.write, piece.data))


def _accept_piece(digest: bytes, body: bytes) -> Piece:
    if (piece := Piece(body[:32], body[32:])).digest != digest:
        raise ProtocolError("it sent a false piece of a snapshot")
    return piece
