"""Serves the stored chain to a peer that is behind: blocks, and the outlines that prove them."""

from bisect import bisect_left
from collections.abc import Iterator

import attrs

from qofab._base.limits import BLOCKS_A_PIECE, KIB, PIECE_BYTES
from qofab._kernel.links import Link
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._kernel.wire import message
from qofab._ledger.chain import BlockFacts, Turn, block_height
from qofab._ledger.outline import Outline, digest_before, outline_key
from qofab._membership.place import Place
from qofab._peers.positions import Positions
from qofab._sync.snapshot_store import is_installing

_BLOCK_COST = 4 * KIB
"""Finding and decoding a delivery takes about as long as sending this many bytes."""


@message(58)
@attrs.frozen
class WantOutlines:
    """Those from `top` down to `bottom`. With `known`, the asker has the trail after that block."""

    top: int
    bottom: int
    known: int | None


@message(59)
@attrs.frozen
class Outlines:
    """Both run downwards from `top`. The last turn may lie below the last outline."""

    top: int
    outlines: tuple[Outline, ...]
    turns: tuple[Turn, ...]

    def proven(self, heights: range, digest: bytes) -> Iterator[tuple[int, Outline]]:
        """Those of the first `heights`, for as long as they lead down from a trusted `digest`."""
        if heights and heights[0] <= self.top:
            for height, outline in zip(
                heights, self.outlines[self.top - heights[0] :], strict=False
            ):
                if outline.digest(height) != digest:
                    return
                yield height, outline
                digest = outline.before


@message(60)
@attrs.frozen
class WantBlocks:
    start: int
    stop: int


@attrs.frozen
class Content:
    """A block, less all that follows from the blocks before it."""

    payloads: tuple[bytes, ...]
    set_ends: tuple[int, ...]
    outcome: BlockFacts

    def size(self) -> int:
        """Its bytes, or those that take as long to send as its seeds take to check."""
        seeds = KIB * len(self.outcome.seeds)
        return 64 + sum(map(len, self.payloads)) + 8 * len(self.payloads) + seeds


@message(61)
@attrs.frozen
class Contents:
    start: int
    contents: tuple[Content, ...]


class Archive(LastingPart):
    """A member may have any block, a leaver those up to its own last, and others none."""

    messages = (WantOutlines, WantBlocks)

    def __init__(self, peers: PeerLinks, place: Place, positions: Positions) -> None:
        super().__init__(peers)
        self._place, self._chain = place, place.chain
        self._positions = positions

    def receive(self, peer: int, want: WantOutlines | WantBlocks) -> None:
        link = self._peers.links[peer]
        if isinstance(want, WantBlocks):
            heights = range(want.start, min(want.stop, self._last_height_for(link) + 1))
            if self._is_held(link, want.start):
                self._send_blocks(link, heights[:BLOCKS_A_PIECE])
        elif 0 < want.bottom <= want.top <= self._last_height_for(link) and (
            want.known is None or (want.known < want.bottom and self._is_held(link, want.known + 1))
        ):
            self._send_outlines(link, range(want.top, want.bottom - 1, -1), want.known)

    def _last_height_for(self, link: Link) -> int:
        place, height = self._place, block_height(self._journal)
        if not place.newest or is_installing(self._journal):
            return 0
        if leaver := place.leavers.get(link.key):
            return min(leaver.last.header.height, height)
        return 0 if place.newest.number_of(link.key) is None else height

    def _is_held(self, link: Link, height: int) -> bool:
        if height < self._journal.floor:
            self._positions.tell(link.number)
        return height >= self._journal.floor

    def _send_blocks(self, link: Link, heights: range) -> None:
        found = (
            Content(each.payloads, each.set_ends, self._chain.outcome(each.height))
            for each in map(self._journal.delivery, heights)
        )
        contents = link.serve(found, Content.size, lambda each: _BLOCK_COST + each.size())
        if len(contents) > 1 and sum(map(Content.size, contents)) > PIECE_BYTES:
            contents = contents[:-1]  # One block can fill a frame by itself.
        if contents:
            self._peers.send((link.number,), Contents(heights[0], contents), may_repeat=False)

    def _send_outlines(self, link: Link, heights: range, known: int | None) -> None:
        found = self._outlines(link, heights[:BLOCKS_A_PIECE])
        if outlines := link.serve(found, Outline.size):
            turns = () if known is None else tuple(self._turns(heights[: len(outlines)], known))
            link.charge(0, records=len(turns))
            self._peers.send(
                (link.number,), Outlines(heights[0], outlines, turns), may_repeat=False
            )

    def _outlines(self, link: Link, heights: range) -> Iterator[Outline]:
        """Of stored deliveries, and then those that pruning has kept."""
        journal, floor, delivery = self._journal, self._journal.floor, None
        for height in heights:
            if height >= floor:
                delivery = delivery or journal.delivery(height)
                before = journal.delivery(height - 1) if height > floor else None
                link.charge(sum(map(len, delivery.payloads)) + 256 * len(delivery.payloads), 1)
                yield Outline.of(
                    before.digest if before else digest_before(journal, height), delivery
                )
                delivery = before
            elif outline := journal.get(outline_key(height), Outline):
                yield outline
            else:
                return

    def _turns(self, heights: range, known: int) -> Iterator[Turn]:
        height, trail = heights[0], self._chain.trail(known)
        while height in heights and self._chain.trail(height) != trail:
            height = self._last_turn(known + 1, height)
            yield self._chain.turn(height)
            height -= 1

    def _last_turn(self, low: int, height: int) -> int:
        """The block that gave the trail the value that it has after `height`."""
        trail = self._chain.trail(height)
        if self._chain.trail(height - 1) != trail:
            return height
        heights = range(low, height)
        return low + bisect_left(heights, True, key=lambda h: self._chain.trail(h) == trail)
