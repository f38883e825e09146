"""Following the chain: every block verified, and most of them fetched from one gateway only.

The gateways take turns to send a few blocks, and the next is the one that has taken the least time.
If it keeps us waiting, all are asked, and if it then loses it sits out for a while. So a slow
gateway costs a bounded share of the time, and on an idle chain the next block comes from the
quickest.
"""

from functools import partial

import anyio

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.proven import ProvenBlock
from qofab.client._connection import Connection, StreamRequest
from qofab.client._gateways import FloorClaims, Gateways
from qofab.events import Block

_BLOCKS_A_TURN = 8
"""Also the most that wait for a slow reader."""

_TURN_SECONDS = 0.5
_SITTING_OUT_SECONDS = 10.0


class BlockReader:
    """An iterator that can go on after a wait for its next item was cancelled.

    A gateway answers with the blocks that it has by then, so one that is dropped between two
    items leaves no request waiting.
    """

    def __init__(self, gateways: Gateways, start: int) -> None:
        self._gateways = gateways
        self._next = start
        self._ready: dict[int, tuple[Block, Connection]] = {}
        self._asked: dict[Connection, StreamRequest] = {}
        self._whose_turn = gateways.all[0]
        self._time_taken = dict.fromkeys(gateways.all, 0.0)
        self._turn_left = 0.0
        self._sits_out_until: dict[Connection, float] = {}
        self._pruned = FloorClaims(gateways, gateways.changed.notify)

    def __aiter__(self) -> "BlockReader":
        return self

    async def __anext__(self) -> Block:
        await anyio.lowlevel.checkpoint()
        sender = None
        try:
            while self._next not in self._ready:
                if self._gateways.closed:
                    raise StopAsyncIteration
                self._gateways.check()
                await self._fetch()
            block, sender = self._ready.pop(self._next)
        finally:
            self._withdraw_all_but(sender)
        if self._turn_left <= 0:  # The winner of a race goes on alone.
            self._whose_turn = sender
            self._turn_left = _TURN_SECONDS
        self._next += 1
        self._pruned.passed(self._next)
        return block

    async def _fetch(self) -> None:
        began, patience = anyio.current_time(), self._pruned.check(f"height {self._next}")
        if not self._asked:
            self._start_turn(began)
        if self._turn_left <= 0:
            for connection in self._gateways.all:
                self._ask(connection)
        with anyio.move_on_after(self._turn_left if self._turn_left > 0 else patience):
            await self._gateways.changed.wait()
        late, waited = self._whose_turn, anyio.current_time() - began
        self._time_taken[late] += min(waited, max(self._turn_left, 0))
        self._turn_left -= waited
        if self._turn_left <= 0 and self._ready.get(self._next, (None, late))[1] is not late:
            self._sits_out_until[late] = anyio.current_time() + _SITTING_OUT_SECONDS

    def _start_turn(self, now: float) -> None:
        self._turn_left = 0
        rested = [each for each in self._gateways.all if self._sits_out_until.get(each, now) <= now]
        if able := [each for each in rested if each.connected and each not in self._pruned.floors]:
            connection = self._whose_turn = min(able, key=self._time_taken.__getitem__)
            least = self._time_taken[connection]  # One that was away has no turns to make up for.
            self._time_taken = {each: max(took, least) for each, took in self._time_taken.items()}
            self._turn_left = _TURN_SECONDS
            self._ask(connection)

    def _ask(self, connection: Connection) -> None:
        if connection not in self._asked and connection not in self._pruned.floors:
            body = stream.pack_range(self._next, _BLOCKS_A_TURN)
            on_block = partial(self._on_block, self._next)
            self._asked[connection] = StreamRequest(Kind.BLOCKS, body, on_block, self._on_pruned)
            connection.ask(self._asked[connection])

    def _withdraw_all_but(self, kept: Connection | None) -> None:
        for connection in self._asked.keys() - {kept}:
            connection.withdraw(self._asked.pop(connection))

    def _on_pruned(self, connection: Connection, floor: int) -> None:
        del self._asked[connection]
        self._pruned.note(connection, floor)

    def _on_block(self, start: int, connection: Connection, body: bytes) -> bool:
        more, height, proof = stream.unpack_block(body)
        if not start <= height < start + _BLOCKS_A_TURN:
            raise ProtocolError("it sent another block than was asked for")
        if height >= self._next and height not in self._ready:
            proven = ProvenBlock.from_bytes(proof)
            self._gateways.clusters.vet(proven.signed)
            block = proven.verify(self._gateways.clusters.given)
            if block is None or block.height != height:
                raise ProtocolError("it sent a block that does not verify")
            self._ready[height] = block, connection
        if not more:
            del self._asked[connection]
        self._gateways.changed.notify()
        return more
