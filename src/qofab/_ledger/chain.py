"""The stored chain: its one writer, and the reading of its blocks.

A height is stored in two steps. Its delivery comes first. It becomes a block once its envelopes
have their verdicts. Both steps go through `Chain`, whether this node ordered the height itself or
fetched it from a closed epoch, so the two ways cannot make different blocks. `sealing._once` has
the rule by which repeats are left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs

from qofab._base.codec import Digest
from qofab._base.limits import MAX_ITEMS
from qofab._base.parameters import BLOCK_VERSION
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.outbox import Outbox
from qofab._kernel.router import Outputs, Part
from qofab._ledger import lineage
from qofab._ledger.sequencer import StoredLedger
from qofab._proofs.closing import Closing
from qofab._proofs.header import NO_TRAIL, next_trail
from qofab.cluster import Cluster
from qofab.events import Block, Deliver
from qofab.sealing._envelope import committee_of, envelope_positions
from qofab.sealing._once import (
    StoredPast,
    index_marks,
    make_block,
    store_block,
)
from qofab.sealing._verdicts import (
    Bitmaps,
    Unsealed,
    bitmap,
    bits_of,
    positions_of,
    read_bitmap,
    stored_block,
    stored_remarks,
    stored_seeds,
    verdicts_from,
)


class Built(NamedTuple):
    """Each block, once and in order, with the trail that its header holds."""

    block: Block
    trail: bytes


@attrs.frozen
class BlockFacts:
    """What a peer needs to make a block of a delivery. The trail after that block proves it."""

    time_ms: int | None
    seeds: tuple[Digest | None, ...]
    unsigned: bytes = b""
    """A bitmap of the void envelopes that lack a good signature."""


@attrs.frozen
class Turn:
    """What a trail is the hash of. A block with nothing to add leaves the trail as it is."""

    previous: Digest
    height: int
    time_ms: int | None
    void: bytes
    repeat: bytes = b""
    unlabelled: bytes = b""

    @property
    def trail(self) -> bytes | None:
        """None if no block that changes the trail has this turn."""
        given = self.void, self.repeat, self.unlabelled
        if max(map(len, given)) > MAX_ITEMS // 8:
            return None
        bitmaps = Bitmaps(*map(read_bitmap, given))
        trail = next_trail(self.previous, self.height, self.time_ms, bitmaps)
        return None if trail == self.previous else trail


class Chain:
    """All its state is in the journal, so any number of these may share one."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def ledger(self) -> StoredLedger:
        """It names the last delivery."""
        return self._journal.get(keys.LEDGER, StoredLedger) or StoredLedger.at(0)

    def trail(self, height: int) -> bytes:
        """The trail after the block at `height`."""
        return self._journal.get(numbered(keys.TRAIL, height), bytes) or NO_TRAIL

    def outcome(self, height: int) -> BlockFacts:
        repeat, unlabelled = stored_remarks(self._journal, height)
        seeds = stored_seeds(self._journal, height)
        return BlockFacts(self._time(height), seeds, bitmap(unlabelled & ~repeat))

    def turn(self, height: int) -> Turn:
        journal, void = self._journal, 0
        (repeat, unlabelled), seeds = stored_remarks(journal, height), stored_seeds(journal, height)
        if None in seeds:
            payloads = journal.delivery(height).payloads
            # Under version 1 a later tag is plain. Only the right version gives a seed for each.
            found = (envelope_positions(payloads, each) for each in range(1, BLOCK_VERSION + 1))
            positions = next((each for each in found if len(each) == len(seeds)), [])
            void = bits_of(at for at, seed in zip(positions, seeds, strict=False) if not seed)
        bitmaps = map(bitmap, (void & ~repeat, repeat, unlabelled))
        return Turn(self.trail(height - 1), height, self._time(height), *bitmaps)

    def append_delivery(
        self, delivery: Deliver, ids: tuple[bytes, ...], time_ms: int | None = None
    ) -> None:
        """Follow this with `save_ledger` in the same call, once for any number of deliveries."""
        self._journal.deliver(delivery, ids)
        if time_ms is not None:
            self._journal.put(numbered(keys.TIME, delivery.height), time_ms)

    def save_ledger(self, ledger: StoredLedger) -> None:
        self._journal.put(keys.LEDGER, ledger)

    def append_fetched_delivery(self, delivery: Deliver, ids: tuple[bytes, ...]) -> None:
        """One of a closed epoch, whose digest the caller has checked. No round leads to it here."""
        self.append_delivery(delivery, ids)
        self.save_ledger(StoredLedger.at(0, self.ledger().round, delivery.height, delivery.digest))

    def append_block(
        self,
        cluster: Cluster,
        unsealed: Unsealed,
        time_ms: int | None,
        proven_trail: bytes | None = None,
    ) -> Built | None:
        """Make the next block. If it does not lead to `proven_trail`, nothing is stored."""
        journal, height = self._journal, unsealed.delivery.height
        block, marks = make_block(StoredPast(journal, height), cluster, unsealed, time_ms)
        before = trail_after(journal, cluster, height - 1)
        trail = next_trail(before, height, time_ms, Bitmaps.of(block))
        if proven_trail not in (None, trail):
            return None
        store_block(journal, unsealed, block, marks)
        if trail != NO_TRAIL:
            journal.put(numbered(keys.TRAIL, height), trail)
        return Built(block, before)

    def append_fetched_block(
        self, cluster: Cluster, outcome: BlockFacts, proven_trail: bytes
    ) -> Block | None:
        """Make the next stored delivery a block, unless the peer's `outcome` is false.

        The trail proves the time, and which envelopes open or are signed. So none is sealed again.
        """
        journal, time_ms = self._journal, outcome.time_ms
        delivery = journal.delivery(block_height(journal) + 1)
        positions = envelope_positions(delivery.payloads, cluster.block_version)
        if len(outcome.seeds) != len(positions) or (time_ms is not None) != cluster.timestamps:
            return None
        seeds = dict(zip(positions, outcome.seeds, strict=True))
        if (verdicts := verdicts_from(committee_of(cluster), delivery, seeds)) is None:
            return None
        unsigned = positions_of(read_bitmap(outcome.unsigned[: MAX_ITEMS // 8]))
        unsealed = Unsealed(delivery, verdicts, unsigned)
        if not (built := self.append_block(cluster, unsealed, time_ms, proven_trail)):
            return None
        if time_ms is not None and self._time(delivery.height) is None:
            journal.put(numbered(keys.TIME, delivery.height), time_ms)
        return built.block

    def begin_epoch(
        self, closing: Closing, cluster: Cluster, window: tuple[int, ...] | None = None
    ) -> None:
        """Go on after `closing`, under the `cluster` that follows it. This reads no block.

        A node that skips epochs gives the window, which otherwise follows from the last one.
        """
        journal, last = self._journal, closing.header
        before = lineage.window_of(journal, closing.epoch)
        window = window or lineage.next_window(before, cluster, last.height + 1)
        lineage.put_window(journal, closing.epoch + 1, window)
        journal.window_start = window[0]
        self.save_ledger(StoredLedger.at(cluster.n, closing.round, last.height, last.digest))
        journal.put(keys.DECIDED, closing.round)
        journal.put(keys.OPENED, last.height)
        index_marks(journal, last.height)
        if cluster.timestamps:
            journal.put(keys.ROUND_TIME, lineage.latest_time(journal, closing))
        if self.trail(last.height) != last.next_trail:
            journal.put(numbered(keys.TRAIL, last.height), last.next_trail)

    def _time(self, height: int) -> int | None:
        return self._journal.get(numbered(keys.TIME, height), int)


class Blocks(Part):
    """Appends a block for each delivery that the opening has finished."""

    inputs = (Unsealed,)

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self._chain = Chain(outbox.journal)

    def take(self, input: Unsealed) -> Outputs:
        cluster, delivery = self._epoch.cluster, input.delivery
        time_ms = _stored_time(self._outbox.journal, cluster, delivery.height)
        built = self._chain.append_block(cluster, input, time_ms)
        assert built
        self._outbox.emit(built.block)
        return [built]


def block_height(journal: Journal) -> int:
    """The last stored block: a delivery becomes one in the write that holds its verdicts."""
    return journal.get(keys.OPENED, int) or 0


def read_block(journal: Journal, cluster: Cluster, height: int) -> Block:
    """A block at or below `block_height`. `cluster` is any of the store's chain."""
    delivery, cluster = journal.delivery(height), lineage.span_at(journal, cluster, height).cluster
    return stored_block(journal, cluster, delivery, _stored_time(journal, cluster, height))


def stored_blocks(journal: Journal, cluster: Cluster, height: int) -> Iterator[Block]:
    while height <= block_height(journal):
        yield read_block(journal, cluster, height)
        height += 1


def trail_after(journal: Journal, cluster: Cluster, height: int) -> bytes:
    """As `Chain.trail`, but it raises where the store must hold a trail and does not."""
    if cluster.timestamps and height and not cluster.generation:
        return journal.require(numbered(keys.TRAIL, height), bytes)
    return Chain(journal).trail(height)


def _stored_time(journal: Journal, cluster: Cluster, height: int) -> int | None:
    return journal.require(numbered(keys.TIME, height), int) if cluster.timestamps else None
