"""Fetches the blocks of closed epochs from the peers' archives, and trusts none.

A closing certificate gives the digest and the trail after its epoch's last block. Each is a hash of
the one before, so the node first walks down to its own height, learning the pair after each block.
Then it fetches the blocks upwards, and stores each one that fits its pair.
"""

from typing import NamedTuple

from qofab._base.ids import ids_of
from qofab._base.limits import (
    BLOCKS_A_PIECE,
    CLOSINGS_A_PIECE,
    KIB,
    PIECES_IN_FLIGHT,
    WALKED_HEIGHTS,
)
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.router import LastingPart
from qofab._ledger import lineage
from qofab._ledger.chain import block_height
from qofab._membership.backlog import Backlog
from qofab._membership.place import Place
from qofab._peers.fetch import Fetcher
from qofab._peers.positions import Positions
from qofab._proofs.header import next_digest
from qofab._sync.archive import Content, Contents, Outlines, WantBlocks, WantOutlines
from qofab._sync.snapshot_store import is_installing
from qofab.events import Deliver

_BYTES_A_SECOND = 64 * KIB
_BYTES_A_HEIGHT = 4 * KIB
_FIRST_TICKS = 40
_MOST_SAVED = 6
"""A burst buys at most so many times the first wait."""


class _Hashes(NamedTuple):
    """The two hashes after a block."""

    digest: bytes
    trail: bytes


class CatchUp(LastingPart):
    """Enters each closed epoch's successor, once the store has all its blocks."""

    messages = (Outlines, Contents)

    def __init__(
        self, peers: PeerLinks, place: Place, positions: Positions, backlog: Backlog
    ) -> None:
        super().__init__(peers)
        self.place = place
        self._positions = positions
        self._backlog = backlog
        self.pace = Pace(peers.timers.tick)
        self.height = self.goal = 0
        """Of the last stored block, and of the closing that the node is walking down from."""
        self.hashes: dict[int, _Hashes] = {}
        """Of the lowest `WALKED_HEIGHTS`, and of a few above from which to walk down again."""
        self._walk, self._blocks = _OutlineFetcher(peers, self), _BlockFetcher(peers, self)

    def receive(self, link: int, answer: Outlines | Contents) -> None:
        self._aim()
        if isinstance(answer, Outlines):
            self._walk.receive(link, answer.top, len(answer.outlines), answer)
        else:
            self._blocks.receive(link, answer.start, len(answer.contents), answer)

    def advance(self) -> None:
        self._aim()
        self._walk.advance()
        self._blocks.advance()

    def holders(self, height: int) -> list[int]:
        said = self._positions.said.items()
        return [p for p, at in said if at.history.floor <= self.height + 1 and at.height >= height]

    def append(self, content: Content) -> bool:
        """Store the next block, unless the peer's `content` is false."""
        chain, height, span = self.place.chain, self.height + 1, self.place.span
        if not (span and (due := self.hashes.get(height))):
            return False
        if height > (ledger := chain.ledger()).height:
            ids = tuple(ids_of(content.payloads))
            if next_digest(ledger.digest, height, b"".join(ids), content.set_ends) != due.digest:
                return False
            delivery = Deliver(height, content.payloads, content.set_ends, due.digest)
            chain.append_fetched_delivery(delivery, ids)
            self._peers.emit(delivery)
        if not (block := chain.append_fetched_block(span.cluster, content.outcome, due.trail)):
            return False
        self._peers.emit(block)
        del self.hashes[height]
        self.height, payloads = height, block.delivery.payloads
        self.pace.fetched(sum(map(len, payloads)) + 32 * len(payloads), ends_epoch=not payloads)
        if block.ends_epoch:
            self._aim()
        return True

    def _aim(self) -> None:
        """Enter the epochs whose blocks are all there, and choose the closing to walk down from."""
        place, journal = self.place, self._journal
        while place.span and place.lacks_blocks and not is_installing(journal):
            closing, height = lineage.closing_of(journal, place.entered), block_height(journal)
            if height < closing.header.height:
                if height != self.height or not self.hashes:
                    self._begin(height)
                return
            if closing.next_cluster(place.span.cluster).remember_epochs is not None:
                self._backlog.drop_delivered()
            place.enter(closing)
        self.hashes = {}

    def _begin(self, height: int) -> None:
        """One walk spans short epochs. It ends at a change, which may have removed this node."""
        for epoch in range(self.place.entered, self.place.known - 1)[:CLOSINGS_A_PIECE]:
            closing = lineage.closing_of(self._journal, epoch)
            if closing.successor or closing.header.height >= height + BLOCKS_A_PIECE:
                break
        self.height, self.goal = height, closing.header.height
        self.hashes = {self.goal: _Hashes(closing.header.digest, closing.header.next_trail)}


class _OutlineFetcher(Fetcher[Outlines]):
    depth, most = PIECES_IN_FLIGHT, BLOCKS_A_PIECE

    def __init__(self, peers: PeerLinks, catch_up: CatchUp) -> None:
        super().__init__(peers, "outlines")
        self._of = catch_up
        self._size = KIB

    def wanted(self) -> range:
        hashes, next_block = self._of.hashes, self._of.height + 1
        return range(0 if next_block in hashes else min(hashes, default=0), next_block, -1)

    def holders(self, item: int) -> list[int]:
        return self._of.holders(item)

    def item_size(self) -> int:
        return self._size

    def request(self, items: range) -> WantOutlines:
        return WantOutlines(items[0], items[-1], self._of.height)

    def take(self, peer: int, answer: Outlines) -> None:
        if not (wanted := self.wanted()):
            return
        hashes, own_trail = self._of.hashes, self._of.place.chain.trail(self._of.height)
        digest, trail = hashes[wanted[0]]
        turns = [turn for turn in reversed(answer.turns) if turn.height <= wanted[0]]
        for height, outline in answer.proven(wanted, digest):
            # A trail that stays as it is must be proven too, by the turn that made it.
            if trail != own_trail:
                if not turns or turns[-1].trail != trail:
                    return
                trail = turns.pop().previous if turns[-1].height == height else trail
            hashes[height - 1] = _Hashes(outline.before, trail)
            self._of.pace.walked(len(outline.ids))
            self._size = (3 * self._size + outline.size()) // 4
            if (far := height - 1 + WALKED_HEIGHTS) % WALKED_HEIGHTS and far != self._of.goal:
                hashes.pop(far, None)


class _BlockFetcher(Fetcher[Contents]):
    depth, most = PIECES_IN_FLIGHT, BLOCKS_A_PIECE

    def __init__(self, peers: PeerLinks, catch_up: CatchUp) -> None:
        super().__init__(peers, "blocks")
        self._of = catch_up
        self._size = 16 * KIB
        self._tried: dict[int, tuple[int, int]] = {}
        """Each peer gets one try a height and tick, since a short lie can take long to check."""

    def wanted(self) -> range:
        next_block = self._of.height + 1
        return range(next_block, self._of.goal + 1 if next_block in self._of.hashes else 0)

    def holders(self, item: int) -> list[int]:
        return self._of.holders(item)

    def item_size(self) -> int:
        return self._size

    def request(self, items: range) -> WantBlocks:
        return WantBlocks(items.start, items.stop)

    def take(self, peer: int, answer: Contents) -> None:
        for height, content in enumerate(answer.contents[:BLOCKS_A_PIECE], answer.start):
            attempt = height, self._outbox.timers.ticks
            if height in self.wanted()[:1] and attempt != self._tried.get(peer):
                self._tried[peer] = attempt
                if self._of.append(content) and content.payloads:
                    self._size = (self._size + content.size()) // 2


class Pace:
    """Whether a node below its peers' floor is served well enough to go on by blocks.

    Only a peer that keeps everything can serve it, and that one may be faulty. So the blocks must
    come at a least rate, and twice as fast as the chain grows. Then the node reaches the floor in a
    bounded time, whoever serves it.
    """

    def __init__(self, tick: float) -> None:
        self._first_wait = _FIRST_TICKS * tick
        self.reset()

    def reset(self) -> None:
        self._seconds_left = self._first_wait
        self._age = 0.0
        self._tip: int | None = None
        """The chain's height at the end of the first wait, when the peers have been heard."""
        self._fetched = self._walked = 0

    @property
    def has_begun(self) -> bool:
        return bool(self._fetched or self._walked)

    def fetched(self, size: int, *, ends_epoch: bool) -> None:
        """The end of an epoch counts for a second, since the next one needs round trips."""
        self._fetched += 1
        self._earn(size + ends_epoch * _BYTES_A_SECOND)

    def walked(self, size: int) -> None:
        """The node has learnt a block's hashes. It does so at most twice for each block."""
        self._walked += 1
        self._earn(size)

    def wait(self, seconds: float, tip: int) -> None:
        """The debt is bounded, so that a peer that comes back and serves well soon clears it."""
        self._seconds_left = max(self._seconds_left - seconds, -self._first_wait)
        self._age += seconds
        if self._tip is None and self._age >= self._first_wait:
            self._tip = tip

    def is_enough(self, floor: int) -> bool:
        growth = 0 if self._tip is None else floor - 1 - self._tip
        return self._seconds_left > 0 and 2 * growth <= max(self._fetched, self._walked // 2)

    def _earn(self, size: int) -> None:
        earned = (size + _BYTES_A_HEIGHT) / _BYTES_A_SECOND
        self._seconds_left = min(self._seconds_left + earned, _MOST_SAVED * self._first_wait)
