"""Getting verified receipts for the calls that are open, from whichever gateway is first.

A few single payloads are looked up one by one. With more, the gateways send a feed: the ids and the
signed header of every new block, which is one proof for thousands of payloads. The feed lacks what
was delivered earlier, so a call that it leaves waiting looks for itself after a while. Only a few
do so at a time, or a cluster that is merely slow would be slowed further.
"""

import math
from collections.abc import Callable
from itertools import islice

import anyio

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab.client._call import Call
from qofab.client._link import Link, Request
from qofab.client._links import Links
from qofab.client._pruned import Pruned

_FEW_CALLS = 16
_SEARCHING_CALLS = 2

_PATIENCE = 0.5
"""Seconds without progress until a call looks for itself, and that a doubtful refusal waits."""

_FIRST_SEARCH, _LAST_SEARCH = 2.0, 30.0
"""A search that finds nothing gives way to others after this many seconds, doubled at each try."""

_HEIGHTS_KEPT = 1024


class Prover:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._calls: dict[Call, None] = {}
        self._on_feed: set[Call] = set()
        self._searchers: dict[Call, None] = {}
        self._feed = Request(Kind.BLOCK_RECEIPTS, stream.pack_range(0, 0), self._on_new_block)
        self._fed: dict[int, None] = {}
        """The latest heights that the feed has brought."""
        links.on_hopeless, links.clusters.on_change = self._wake_all, self._forget_refusals

    def _wake_all(self) -> None:
        for call in self._calls:
            call.changed.notify()

    def _forget_refusals(self) -> None:
        for call in self._calls:
            call.forget_refusals()

    async def settle(self, call: Call) -> None:
        """Return once each payload has its receipt or is refused."""
        self._calls[call] = None
        try:
            while not call.settled:
                if len(call.ids) == 1 and len(self._calls) <= _FEW_CALLS:
                    await self._look_up(call, 0)
                else:
                    await self._follow_feed(call)
                if call.disputed:  # Liars and laggards may refuse for a cluster that has ended.
                    await self._links.hear_out()
                if call.disputed:
                    with anyio.move_on_after(_PATIENCE):
                        await self._look_up(call, call.ids.index(next(iter(call.refused))))
        finally:
            del self._calls[call]

    async def _follow_feed(self, call: Call) -> None:
        if not self._on_feed:
            self._links.ask(self._feed)
        self._on_feed.add(call)
        timeout = _FIRST_SEARCH
        try:
            while not call.settled:
                before = len(call.missing)
                with anyio.move_on_after(_PATIENCE):
                    await self._until(call, lambda: call.settled)
                if not call.settled and len(call.missing) == before:
                    await self._search(call, timeout)
                    timeout = min(2 * timeout, _LAST_SEARCH)
        finally:
            self._on_feed.remove(call)
            if not self._on_feed:
                self._links.withdraw(self._feed)

    async def _search(self, call: Call, timeout: float) -> None:
        """Find a missing payload and take its whole block, for as long as the feed does not."""
        self._searchers[call] = None
        try:
            await self._until(call, lambda: call.settled or call in self._first_searchers())
            while not call.settled:
                height = None
                with anyio.move_on_after(timeout):
                    height = await self._look_up(call, call.first_awaited())
                if height is None:
                    return
                if not call.settled or len(self._searchers) > 1:
                    await self._fetch_block(call, height)
        finally:
            del self._searchers[call]
            for searcher in self._first_searchers():
                searcher.changed.notify()

    def _first_searchers(self) -> list[Call]:
        return list(islice(self._searchers, _SEARCHING_CALLS))

    async def _look_up(self, call: Call, at: int) -> int | None:
        """Wait for one payload's receipt or refusal. Returns its height, unless the feed won."""
        id, height = call.ids[at], None
        was_refused = id in call.refused

        def on_receipt(_link: Link, body: bytes) -> bool:
            nonlocal height
            if id in call.missing:
                call.take_receipt(at, receipt := Receipt.from_bytes(body))
                height = receipt.height
            call.changed.notify()
            return False

        def is_over() -> bool:
            return id not in call.missing or (id in call.refused and not was_refused)

        pruned = Pruned(self._links, call.changed.notify)
        with self._links.asking(Request(Kind.RECEIPT, id, on_receipt, pruned.note)):
            await self._until(call, is_over, pruned)
        return height

    async def _fetch_block(self, call: Call, height: int) -> None:
        taken = False

        def on_block(_link: Link, body: bytes) -> bool:
            nonlocal taken
            if not taken:
                self._take(height, stream.unpack_block(body)[2])
                taken = True
                call.changed.notify()
            return False

        pruned, body = Pruned(self._links, call.changed.notify), stream.pack_range(height, 1)
        with self._links.asking(Request(Kind.BLOCK_RECEIPTS, body, on_block, pruned.note)):
            await self._until(call, lambda: taken, pruned)

    async def _until(
        self, call: Call, condition: Callable[[], bool], pruned: Pruned | None = None
    ) -> None:
        while not condition():
            self._links.check()
            patience = pruned.check("the block that delivered a payload") if pruned else math.inf
            with anyio.move_on_after(patience):
                await call.changed.wait()

    def _on_new_block(self, _link: Link, body: bytes) -> bool:
        _, height, proof = stream.unpack_block(body)
        if height not in self._fed:  # Every gateway sends it, and the first is enough.
            self._take(height, proof)
            self._fed[height] = None
            if len(self._fed) > _HEIGHTS_KEPT:
                del self._fed[next(iter(self._fed))]
        return True

    def _take(self, height: int, proof: bytes) -> None:
        block = BlockReceipts.from_bytes(proof)
        self._links.clusters.vet(block.signed)
        if block.height != height or not block.verify(self._links.clusters.given):
            raise ProtocolError("it sent a block's receipts that do not verify")
        for call in self._calls:
            call.take_block(block)
