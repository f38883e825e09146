"""The part that makes a block of each opened delivery, and the reading of stored blocks."""

from collections.abc import Iterator
from typing import NamedTuple

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outbox import Outbox
from qofab._kernel.shell import Outputs, Part
from qofab._ledger.lineage import span_at
from qofab._proofs.header import NO_TRAIL, next_trail, void_bits
from qofab.cluster import Cluster
from qofab.errors import StoreError
from qofab.events import Block, Deliver
from qofab.sealing._envelope import committee_of
from qofab.sealing._opened import Verdicts
from qofab.sealing._opening import Unsealed
from qofab.sealing._verdicts import read_verdicts


class Built(NamedTuple):
    """Each block, once and in order, with the trail that its header holds."""

    block: Block
    trail: bytes


class Blocks(Part):
    """Owns the trail. It stores nothing until a block has a time or a void envelope."""

    inputs = (Unsealed,)
    sleeps = True

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        super().__init__(epoch, outbox)
        self._trail = NO_TRAIL

    def load(self) -> None:
        journal = self._outbox.journal
        self._trail = trail_after(journal, self._epoch.cluster, block_height(journal))

    def take(self, input: Unsealed) -> Outputs:
        journal, height, before = self._outbox.journal, input.delivery.height, self._trail
        block = _block(journal, self._epoch.cluster, input.delivery, input.verdicts)
        self._trail = next_trail(before, height, block.time_ms, void_bits(block.verdicts))
        if self._trail != NO_TRAIL:
            journal.put(keys.numbered(keys.TRAIL, height), self._trail)
        self._outbox.emit(block)
        return [Built(block, before)]


def block_height(journal: Journal) -> int:
    """The last stored block: a delivery becomes one in the write that holds its verdicts."""
    return journal.get(keys.OPENED, int) or 0


def read_block(journal: Journal, cluster: Cluster, height: int) -> Block:
    """A block at or below `block_height`. `cluster` is any of the store's chain."""
    delivery, cluster = journal.delivery(height), span_at(journal, cluster, height).cluster
    verdicts = read_verdicts(journal, committee_of(cluster), delivery)
    if verdicts is None:
        raise StoreError(f"the store is damaged: the seeds of height {height} are missing")
    return _block(journal, cluster, delivery, verdicts)


def stored_blocks(journal: Journal, cluster: Cluster, height: int) -> Iterator[Block]:
    while height <= block_height(journal):
        yield read_block(journal, cluster, height)
        height += 1


def trail_after(journal: Journal, cluster: Cluster, height: int) -> bytes:
    key = keys.numbered(keys.TRAIL, height)
    if cluster.timestamps and height and not cluster.generation:
        return journal.require(key, bytes)
    return journal.get(key, bytes) or NO_TRAIL


def _block(journal: Journal, cluster: Cluster, delivery: Deliver, verdicts: Verdicts) -> Block:
    key = keys.numbered(keys.TIME, delivery.height)
    time_ms = journal.require(key, int) if cluster.timestamps else None
    return Block(delivery, verdicts, time_ms, cluster.epoch, not delivery.payloads)
