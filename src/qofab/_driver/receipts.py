"""Tasks that wait for receipts. Those that want the same thing share one request and one answer."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import methodcaller
from typing import Generic, NoReturn, TypeVar

import attrs
import trio

from qofab._base.ids import ids_of
from qofab._base.limits import DROPPED_IDS, MAX_ITEMS, RECENT_DELIVERIES
from qofab._driver.store import SharedStore, raise_closed
from qofab._kernel.journal import Journal
from qofab._ledger.lineage import changes
from qofab._ledger.outline import digest_before
from qofab._ledger.prover import keep_latest
from qofab._proofs.closing import Closing
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab.errors import PrunedError, RefusedError
from qofab.events import (
    CancelProof,
    Dropped,
    Event,
    Listed,
    Persist,
    Prove,
    Proven,
    Refused,
    Unprovable,
)
from qofab.sealing._envelope import is_envelope
from qofab.sealing._once import Occurrence, marked_places, marks_written

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class ProofWaits:
    """For the signatures on headers, or on headers with their outcomes."""

    def __init__(self, store: SharedStore, feed: Callable[[Event], None], *, outcome: bool) -> None:
        self._store = store
        self.recent: dict[int, BlockReceipts] = {}
        self.waits = SharedWaits[int, BlockReceipts](
            lambda height: feed(Prove(height, outcome)),
            lambda height: feed(CancelProof(height, outcome)),
        )

    async def receipts(self, height: int) -> BlockReceipts:
        if height < (floor := self._store.blocks.floor):
            await trio.lowlevel.checkpoint()
            raise PrunedError.at(height, floor)
        if receipts := self.recent.get(height):
            await trio.lowlevel.checkpoint()
            return receipts
        return await self.waits.wait(height)

    def take(self, effect: Proven | Unprovable) -> None:
        if isinstance(effect, Proven):
            receipts = BlockReceipts.from_bytes(effect.receipts)
            keep_latest(self.recent, effect.height, receipts, RECENT_DELIVERIES)
            self.waits.answer(effect.height, receipts)
        elif effect.height in self.waits.open:
            self.waits.fail(effect.height, partial(PrunedError.at, effect.height, effect.floor))

    def pruned(self, floor: int) -> None:
        for height in [height for height in self.waits.open if height < floor]:
            self.take(Unprovable(height, floor))


class ReceiptWaits:
    def __init__(self, store: SharedStore, feed: Callable[[Event], None]) -> None:
        self._store = store
        self.proofs = [ProofWaits(store, feed, outcome=each) for each in (False, True)]
        self.block_receipts = self.proofs[False].receipts
        self._dropped: dict[bytes, str] = {}
        """The ids that changes have dropped, with the reason. Their height is given as 0."""
        self._to_look_up: dict[bytes, None] = {}
        self._idle = trio.lowlevel.ParkingLot()
        self._places = SharedWaits[bytes, tuple[int, int | None]](
            self._look_up, lambda id: self._to_look_up.pop(id, None)
        )
        """A height, with the position unless the id is a delivered one."""

    async def receipt(self, id: bytes) -> Receipt:
        """For a delivered id, the id of what an envelope held, or a signer."""
        height, position = await self._places.wait(id)
        if not height:
            reason = self._dropped.get(id, "invalid")
            cause = f"the rules of a new epoch find it {reason}"
            raise RefusedError(f"the payload was dropped: {cause}", (), (reason,))
        receipts = await self.block_receipts(height)
        if position is not None:
            return await self._followed(receipts.receipt(position))
        receipt = receipts.receipt(at := receipts.positions[id])
        if receipt.repeat and (first := (await self._find([id]))[1].get(id)):
            return (await self.block_receipts(first.height)).receipt(first.position)
        if receipt.repeat and not (receipt.seal or receipt.signed.header.unlabelled >> at & 1):
            raise self._forgotten()
        return receipt

    async def first_copy(self, id: bytes) -> Receipt:
        return await self._followed(await self.receipt(id))

    async def _followed(self, receipt: Receipt) -> Receipt:
        """An envelope that held an envelope has no first copy that a receipt could prove."""
        if not (receipt.repeat and receipt.seal):
            return receipt
        block = await self._store.blocks.read(receipt.height) or await _closed()
        opened = block.verdicts[receipt.position]
        if opened is None or is_envelope(opened.payload):
            return receipt
        ids = ids_of([opened.payload])
        if not any(await self._find(ids)):
            raise self._forgotten()
        return await self.receipt(ids[0])

    def _forgotten(self) -> PrunedError:
        """A repeat has a first copy, and only pruning takes its id or its mark away."""
        floor = self._store.blocks.floor
        return PrunedError(f"its first copy is pruned: the history starts at {floor}", floor)

    async def proven_block(self, height: int) -> ProvenBlock:
        signed = (await self.block_receipts(height)).signed
        block = await self._store.blocks.read(height) or await _closed()
        with suppress(PrunedError):
            if height > 1 and (before := await self._store.blocks.read(height - 1)):
                return ProvenBlock.of(block, signed, before.delivery.digest)
        digest = await self._store.query(lambda store: digest_before(Journal(store), height))
        return ProvenBlock.of(block, signed, digest)

    async def heights(self, ids: Sequence[bytes], *, opened: bool = False) -> dict[bytes, int]:
        """In pieces, so that the node takes its turns between them."""
        found: dict[bytes, int] = {}
        for start in range(0, len(ids) or 1, MAX_ITEMS):
            piece = ids[start : start + MAX_ITEMS]
            if opened:
                delivered, marked = await self._find(piece)
                found |= delivered | {id: place.height for id, place in marked.items()}
            else:
                found |= await self._store.query(methodcaller("heights", piece))
        return found

    async def undelivered(self, refused: dict[bytes, Refused]) -> dict[bytes, Refused]:
        """A change, or `admit`, may come to refuse what was delivered. That counts as taken."""
        if not refused or self._store.closed:
            return refused
        delivered = await self.heights(ids := ids_of(list(refused)))
        pairs = zip(ids, refused.items(), strict=True)
        return dict(item for id, item in pairs if id not in delivered)

    async def changes(self, since: int, until: int) -> list[Closing]:
        return await self._store.query(lambda store: changes(Journal(store), since, until))

    def stored(self, effect: Persist) -> None:
        if floors := effect.floors:
            for proofs in self.proofs:
                proofs.pruned(floors.floor)
            for height, ids in enumerate(floors.ids, floors.floor - len(floors.ids)):
                for id in self._places.open & ids:
                    self._places.answer(id, (height, None))
        if waiting := self._places.open:
            for delivery, ids in zip(effect.deliveries, effect.ids, strict=True):
                for id in filter(waiting.__contains__, ids):
                    self._places.answer(id, (delivery.height, None))
            for id, place in marks_written(effect.records, waiting):
                self._places.answer(id, place)

    def dropped(self, effect: Dropped) -> None:
        for id in effect.ids:
            self._dropped[id] = effect.reason
            self._places.answer(id, (0, None))

    def listed(self, effect: Listed) -> None:
        """What `validate` dropped by raising may be taken at the next try."""
        for id in effect.ids if self._dropped else ():
            self._dropped.pop(id, None)

    def forget_the_cluster(self) -> None:
        """Its successor's file does not verify the old signatures."""
        for proofs in self.proofs:
            proofs.recent = {}
        for id in list(islice(self._dropped, max(len(self._dropped) - DROPPED_IDS, 0))):
            del self._dropped[id]

    def close(self) -> None:
        self._places.close()
        for proofs in self.proofs:
            proofs.waits.close()

    async def find_delivered(self) -> None:
        """Look in the store for the ids that tasks have begun to wait for, many at a time."""
        while True:
            while not self._to_look_up:
                await self._idle.park()
            ids = list(islice(self._to_look_up, MAX_ITEMS))
            for id in ids:
                del self._to_look_up[id]
            heights, marked = await self._find(ids)
            for id, place in marked.items():
                if place.height > heights.get(id, 0):
                    self._places.answer(id, place)
            for id, height in heights.items():
                self._places.answer(id, (height, None))
            for id in filter(self._dropped.__contains__, ids):
                self._places.answer(id, (0, None))

    def unsigned(self) -> set[int]:
        """The blocks that this node has, and whose header somebody waits for."""
        waited_for = self.proofs[False].waits.open
        return {height for height in waited_for if height <= self._store.blocks.height}

    def _look_up(self, id: bytes) -> None:
        self._to_look_up[id] = None
        self._idle.unpark()

    async def _find(self, ids: Sequence[bytes]) -> tuple[dict[bytes, int], dict[bytes, Occurrence]]:
        """Where they were delivered, and where envelopes have left their marks."""
        return await self._store.query(
            lambda store: (store.heights(ids), marked_places(Journal(store), ids))
        )


@attrs.define
class _Wait(Generic[V]):
    done: trio.Event = attrs.Factory(trio.Event)
    answer: V | None = None
    error: Callable[[], Exception] | None = None
    tasks: int = 0


class SharedWaits(Generic[K, V]):
    """Calls `ask` for the first task that waits for a key, and `cancel` if the last gives up."""

    def __init__(self, ask: Callable[[K], object], cancel: Callable[[K], object]) -> None:
        self._ask, self._cancel = ask, cancel
        self._waits: dict[K, _Wait[V]] = {}
        self._closed = False
        self.open = self._waits.keys()

    async def wait(self, key: K) -> V:
        if self._closed:
            await _closed()
        if key not in self._waits:
            self._waits[key] = _Wait()
            self._ask(key)
        wait = self._waits[key]
        wait.tasks += 1
        try:
            await wait.done.wait()
        finally:
            wait.tasks -= 1
            if not wait.tasks and not wait.done.is_set():
                del self._waits[key]
                self._cancel(key)
        if wait.error:
            raise wait.error()
        return await _closed() if wait.answer is None else wait.answer

    def answer(self, key: K, answer: V | None) -> None:
        if wait := self._waits.pop(key, None):
            wait.answer = answer
            wait.done.set()

    def fail(self, key: K, error: Callable[[], Exception]) -> None:
        self._waits[key].error = error
        self.answer(key, None)
        self._cancel(key)

    def close(self) -> None:
        self._closed = True
        for key in list(self._waits):
            self.answer(key, None)


async def _closed() -> NoReturn:
    await raise_closed("the node is closed, or has left the cluster: ask a member for receipts,")
