"""Raises the floor and deletes what lies below it, one bounded step at a time.

It keeps no notes of its progress. What is left to do follows from the store, so a crash between any
two steps loses nothing.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise

from qofab._base.limits import MAX_ITEMS, PRUNED_BYTES, PRUNED_RECORDS
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._ledger.lineage import span_at
from qofab._ledger.outline import Outline, digest_before, outline_key
from qofab._sync.snapshot_store import Manifest, piece_key
from qofab.cluster import Cluster
from qofab.events import Floors
from qofab.sealing._once import forget_marks


class Pruner:
    def __init__(self, journal: Journal, cluster: Cluster) -> None:
        self._journal = journal
        self._cluster = cluster
        self.released = journal.get(keys.RELEASED, int) or 0

    def release(self, height: int) -> None:
        if height > self.released:
            self.released = height
            self._journal.put(keys.RELEASED, height)

    def step(self, base: Manifest | None, serials: Collection[int]) -> bool:
        """`serials` are the snapshots in use. Returns whether there was anything to do."""
        raised = base is not None and self._raise_floors(base)
        forgot = self._forget_marks()
        return self._delete_records(serials) or raised or forgot

    def _raise_floors(self, base: Manifest) -> bool:
        """Whole epochs go, but for an empty last block that the host has not released."""
        journal, before = self._journal, self._journal.floors
        floor = before.floor
        if floor < self.released:
            end = span_at(journal, self._cluster, min(self.released, base.height) + 1).height
            if floor < (goal := min(self.released, end + 1)):
                floor = self._keep_outlines(floor, goal, base.lowest_outline)
        after = Floors(floor, max(min(base.window[0], floor), before.id_floor))
        if after != before:
            journal.raise_floors(after)
        return after != before

    def _keep_outlines(self, floor: int, goal: int, lowest: int) -> int:
        """Outline the next deliveries that a joiner needs. Returns how far the floor may rise."""
        journal = self._journal
        goal = min(goal, floor + PRUNED_RECORDS)
        height, size = max(floor, min(lowest, goal - 1)), 0
        digest = digest_before(journal, height)
        while height < goal and size < PRUNED_BYTES:
            delivery = journal.delivery(height)
            journal.put(outline_key(height), Outline.of(digest, delivery))
            size += sum(map(len, delivery.payloads)) + 256 * len(delivery.payloads)
            height, digest = height + 1, delivery.digest
        return height

    def _forget_marks(self) -> bool:
        """The last pruned height keeps its record, since a snapshot's digest may cover it."""
        journal, floors, count = self._journal, self._journal.floors, 0
        stop = numbered(keys.MARKS, min(floors.id_floor, floors.floor - 1))
        for key in journal.history_keys(keys.MARKS, stop, PRUNED_RECORDS * (floors.floor > 1)):
            if count < MAX_ITEMS:
                count += 1 + forget_marks(journal, int.from_bytes(key.removeprefix(keys.MARKS)))
        return bool(count)

    def _delete_records(self, serials: Collection[int]) -> bool:
        room = PRUNED_RECORDS
        for start, stop, weight in self._unneeded(serials):
            for key in self._journal.history_keys(start, stop, room // weight):
                self._journal.delete(key)
                room -= weight
        return room < PRUNED_RECORDS

    def _unneeded(self, serials: Collection[int]) -> Iterator[tuple[bytes, bytes, int]]:
        """Ranges of keys, each with the number of small records that one of its own counts as."""
        for kept, next_kept in pairwise([0, *sorted(serials), 2**63]):
            yield piece_key(kept + 1, 0), piece_key(next_kept, 0), PRUNED_RECORDS // 4
        floors = self._journal.floors
        if floors.floor == 1:
            return
        span = span_at(self._journal, self._cluster, floors.floor + 1)
        epoch = span.cluster.epoch
        first_kept = {
            keys.LIST: epoch,
            keys.ECHO_SET: epoch,
            keys.OLD_BATCH: 2**63 if epoch else 0,
            keys.OLD_LATER_BATCH: epoch,
            keys.DECISION: span.round + 1,
            # The next epoch's window follows from this one, even if only its empty block is left.
            keys.WINDOW: span_at(self._journal, self._cluster, floors.floor).cluster.epoch,
            keys.TIME: floors.floor - 1,
            keys.TRAIL: floors.floor - 1,
            keys.SEEDS: floors.floor,
            keys.REMARKS: floors.floor,
            keys.OUTCOME: floors.floor,
            keys.RESULTS: floors.floor,
            keys.OUTLINE: min(floors.id_floor, floors.floor - 1),
        }
        for prefix, number in first_kept.items():
            yield prefix, numbered(prefix, number), 1
