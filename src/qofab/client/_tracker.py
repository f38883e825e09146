"""Getting verified receipts for the calls that are open, from whichever gateway is first.

A few single payloads are looked up one by one. With more, the gateways send a feed: the ids and the
signed header of every new block, which is one proof for thousands of payloads. The feed lacks what
was delivered earlier, so a call that it leaves waiting searches for itself after a while. Only a
few do so at a time, or a cluster that is merely slow would be slowed further.

A waiting call has no timer, and a block touches only the calls that it answers. So a call costs
the same however many others wait.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import chain

import anyio

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab.client._calls import Call, Signal
from qofab.client._connection import Connection, StreamRequest
from qofab.client._gateways import FloorClaims, Gateways, Inquiry
from qofab.errors import ApplicationError, PrunedError

_FEW_CALLS = 16
_SEARCHING_CALLS = 2
_WIDE_SEARCH = 16
"""Payloads that a call looks up at once, when one at a time has brought little."""

_PATIENCE = 0.5
"""Seconds without progress until a call searches, and that a doubtful refusal waits."""

_FIRST_SEARCH, _LAST_SEARCH = 2.0, 30.0
"""A search that finds nothing gives way to others after this many seconds, doubled at each try."""

_HEIGHTS_KEPT = 1024


class ReceiptTracker:
    def __init__(self, gateways: Gateways) -> None:
        self._gateways = gateways
        self._calls: set[Call] = set()
        self._calls_of: dict[bytes, tuple[Call, ...]] = {}
        """For each id, the calls that wait for it on the feed."""
        self._queue = OrderedDict[Call, tuple[float, int]]()
        """The other calls on the feed: when each may search, if it still misses so many ids."""
        self._searchers: set[Call] = set()
        self._feed = StreamRequest(Kind.BLOCK_RECEIPTS, stream.pack_range(0, 0), self._on_new_block)
        self._feed_opened = Signal()
        self._fed: dict[int, None] = {}
        """The latest heights that the feed has brought."""
        gateways.on_hopeless, gateways.clusters.on_change = self._wake_all, self._forget_refusals

    def _wake_all(self) -> None:
        for call in self._calls:
            call.changed.notify()

    def _forget_refusals(self) -> None:
        for call in self._calls:
            call.forget_refusals()

    async def run(self) -> None:
        while True:
            while not self._is_feeding:
                await self._feed_opened.wait()
            await anyio.sleep(_PATIENCE / 4)
            self._choose_searchers()

    async def settle(self, call: Call) -> None:
        """Return once each payload has its outcome or is refused."""
        self._calls.add(call)
        try:
            while not call.settled:
                if len(call.ids) == 1 and len(self._calls) <= _FEW_CALLS:
                    await self._look_up(call, [0])
                else:
                    await self._follow_feed(call)
                if call.disputed():  # Liars and laggards may refuse for a cluster that has ended.
                    await self._gateways.hear_out()
                if disputed := call.disputed():
                    with anyio.move_on_after(_PATIENCE):
                        await self._look_up(call, disputed[:_WIDE_SEARCH])
        finally:
            self._calls.remove(call)

    @property
    def _is_feeding(self) -> bool:
        return bool(self._queue or self._searchers)

    async def _follow_feed(self, call: Call) -> None:
        self._join_feed(call)
        timeout = _FIRST_SEARCH
        try:
            while not call.settled:
                self._gateways.check()
                if call in self._searchers:
                    await self._search(call, timeout)
                    timeout = min(2 * timeout, _LAST_SEARCH)
                    self._searchers.remove(call)
                    self._enqueue(call)
                    self._choose_searchers()
                else:
                    await call.changed.wait()
        finally:
            self._leave_feed(call)

    def _join_feed(self, call: Call) -> None:
        if not self._is_feeding:
            self._gateways.ask(self._feed)
            self._feed_opened.notify()
        entries = dict.fromkeys(call.missing, (call,))
        shared = {id: (*self._calls_of[id], call) for id in entries.keys() & self._calls_of.keys()}
        self._calls_of |= entries
        self._calls_of |= shared
        self._enqueue(call)

    def _leave_feed(self, call: Call) -> None:
        alone = (call,)
        for id in call.ids:
            if (calls := self._calls_of.pop(id, alone)) != alone:
                self._calls_of[id] = tuple([each for each in calls if each is not call])
        self._queue.pop(call, None)
        self._searchers.discard(call)
        if not self._is_feeding:
            self._gateways.withdraw(self._feed)

    def _enqueue(self, call: Call) -> None:
        self._queue[call] = anyio.current_time() + _PATIENCE, len(call.missing)

    def _choose_searchers(self) -> None:
        now = anyio.current_time()
        while self._queue and len(self._searchers) < _SEARCHING_CALLS:
            call, (due, missing) = next(iter(self._queue.items()))
            if due > now:
                return
            del self._queue[call]
            if len(call.missing) < missing:
                self._enqueue(call)
            else:
                self._searchers.add(call)
                call.changed.notify()

    async def _search(self, call: Call, timeout: float) -> None:
        """Find missing payloads and take their whole blocks, for as long as the feed does not."""
        width, fetched = 1 if timeout == _FIRST_SEARCH else _WIDE_SEARCH, set[int]()
        while not call.settled:
            heights, before = None, len(call.missing)
            with anyio.move_on_after(timeout):
                heights = await self._look_up(call, call.next_awaited(width))
            if heights is None:
                return
            for height in heights - fetched:
                if not call.settled or self._queue:
                    await self._fetch_block(height)
            fetched |= heights
            width = _WIDE_SEARCH if before - len(call.missing) <= width else 1

    async def _look_up(self, call: Call, positions: Iterable[int]) -> set[int] | None:
        """Wait for news of these payloads. Returns the heights of their receipts.

        None means that all news came from elsewhere: from the feed, or as refusals.
        """
        heights, answered = set[int](), False

        def state(at: int) -> object:
            id = call.ids[at]
            return id in call.missing, id in call.refused, call.keys(id)

        def on_receipt(at: int, _connection: Connection, body: bytes) -> bool:
            nonlocal answered
            if call.ids[at] in call.missing:
                call.take_receipt(at, receipt := Receipt.from_bytes(body))
                heights.add(receipt.height)
                answered = True
            call.changed.notify()
            return False

        waiting = {
            at: (state(at), FloorClaims(self._gateways, call.changed.notify)) for at in positions
        }
        with ExitStack() as requests:
            for at, (_, floors) in waiting.items():
                for key in call.keys(call.ids[at]):
                    request = StreamRequest(Kind.RECEIPT, key, partial(on_receipt, at), floors.note)
                    requests.enter_context(self._gateways.asking(request))
            while waiting := {at: was for at, was in waiting.items() if state(at) == was[0]}:
                self._gateways.check()
                patience = math.inf
                for at, (_, floors) in waiting.items():
                    try:
                        patience = min(patience, floors.check("the block that delivered it"))
                    except PrunedError as error:
                        call.fail(call.ids[at], error)
                        patience, answered = 0, True
                with anyio.move_on_after(patience):
                    await call.changed.wait()
        return heights if answered else None

    async def _fetch_block(self, height: int) -> None:
        def accept(body: bytes) -> bool:
            self._take(height, stream.unpack_block(body)[2])
            return True

        asked = Inquiry(self._gateways, Kind.BLOCK_RECEIPTS, stream.pack_range(height, 1), accept)
        with closing(asked), suppress(PrunedError, ApplicationError):
            await asked.wait(f"height {height}")

    def _on_new_block(self, _connection: Connection, body: bytes) -> bool:
        _, height, proof = stream.unpack_block(body)
        if height not in self._fed:  # Every gateway sends it, and the first is enough.
            self._take(height, proof)
            self._fed[height] = None
            if len(self._fed) > _HEIGHTS_KEPT:
                del self._fed[next(iter(self._fed))]
        return True

    def _take(self, height: int, proof: bytes) -> None:
        block = BlockReceipts.from_bytes(proof)
        self._gateways.clusters.vet(block.signed)
        if block.height != height or not block.verify(self._gateways.clusters.given):
            raise ProtocolError("it sent a block's receipts that do not verify")
        groups = dict.fromkeys(filter(None, map(self._calls_of.get, block.positions)))
        for call in dict.fromkeys(chain.from_iterable(groups)):
            call.take_block(block)
