"""What a store holds to make blocks of its deliveries: verdicts, times, and the trail."""

from collections.abc import Sequence

from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height, trail_after
from qofab._ledger.lineage import latest_time
from qofab._proofs.closing import Closing
from qofab._proofs.header import NO_TRAIL, Header, next_trail
from qofab.audit._deliveries import Seen
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster
from qofab.events import Deliver, Opened
from qofab.ordering._cuts import next_time
from qofab.sealing._envelope import committee_of, envelope_positions, open_envelope, read_label
from qofab.sealing._once import MarksLink, make_block, places_of, stored_marks
from qofab.sealing._verdicts import Bitmaps, Unsealed, positions_of, stored_remarks, stored_seeds


class Envelopes:
    """A seed proves that its envelope opens, and to what. The repeats follow from that.

    Nothing in a store proves that an envelope with a good signature is void: that takes the
    members' keys, a signed header or a closing certificate.

    It is the past from which `make_block` finds repeats, with only what the audit itself has seen.
    A payload may have any bytes, so the marks are kept apart from the ids.
    """

    def __init__(self, journal: Journal, ids: Seen, marks: Seen) -> None:
        self._journal = journal
        self._ids, self._marks, self.has_marks = ids, marks, False
        self._last_marks: MarksLink | None = MarksLink()
        self.opened = self.void = self.repeats = self.unopened = 0

    def marked(self, marks: Sequence[bytes]) -> set[bytes]:
        by_id = dict(zip(ids_of(marks), marks, strict=True))
        return {by_id[id] for id in by_id.keys() - self._marks.unseen([list(by_id)])[0]}

    def delivered(self, ids: Sequence[bytes]) -> set[bytes]:
        return set(ids).difference(self._ids.unseen([list(ids)])[0])

    def start_after(self, height: int) -> None:
        """False marks from before the first whole epoch would give other repeats than it has."""
        self._last_marks = None
        for each in range(self._ids.window[0], height + 1):
            with reading("verdict", f"the marks of height {each}"):
                self._remember([mark for mark, _ in stored_marks(self._journal, each) or ()], each)

    def check(self, cluster: Cluster, delivery: Deliver) -> Bitmaps:
        """Call it before the delivery's own ids are seen."""
        journal, height = self._journal, delivery.height
        positions = envelope_positions(delivery.payloads, cluster.block_version)
        with reading("verdict", "the record of the verdicts"):
            seeds = stored_seeds(journal, height)
            repeat, unlabelled = stored_remarks(journal, height)
            is_block = height <= block_height(journal)
        if not is_block:  # Only a block's verdicts are compared with the signed trail.
            if seeds:
                raise FindingError("verdict", "the verdicts are stored, but are noted as missing")
            self.unopened += len(positions)
            return Bitmaps()
        if len(seeds) != len(positions):
            raise FindingError("verdict", "the verdicts are missing, or do not fit the delivery")
        # The verdict on an envelope under a used signer does not matter, and nothing proves it.
        moot = positions_of(repeat & unlabelled)
        found = {
            at: None if at in moot else seed for at, seed in zip(positions, seeds, strict=True)
        }
        self._marks.window = self._ids.window
        block, marks = make_block(self, cluster, _unseal(cluster, delivery, found), None)
        bitmaps = Bitmaps.of(block)
        if bitmaps[1:] != (repeat, unlabelled):
            raise FindingError("verdict", "the repeats or the labels do not follow from the blocks")
        if marks or block.ends_epoch:
            with reading("verdict", "the record of the marks"):
                self._check_marks(height, marks)
        self.opened += sum(at not in block.repeats for at in block.verdicts if block.verdicts[at])
        self.void += bitmaps.void.bit_count()
        self.repeats += len(block.repeats)
        return bitmaps

    def _check_marks(self, height: int, marks: dict[bytes, int]) -> None:
        record = stored_marks(self._journal, height)
        places = places_of(self._journal, marks)
        if (
            dict(record or ()) != marks
            or (record and self._last_marks not in (None, record.before))
            or not all(mark in places and places[mark].height >= height for mark in marks)
        ):
            raise FindingError("verdict", "the stored marks are not those of the block")
        self._last_marks = record.link(height) if record else self._last_marks
        self._remember(list(marks), height)

    def _remember(self, marks: list[bytes], height: int) -> None:
        if marks:
            self._marks.window = self._ids.window
            self._marks.add(ids_of(marks), height)
            self.has_marks = True


def _unseal(cluster: Cluster, delivery: Deliver, seeds: dict[int, bytes | None]) -> Unsealed:
    verdicts: dict[int, Opened | None] = dict.fromkeys(seeds)
    unsigned = set()
    for at, seed in seeds.items():
        if seed is None:
            if read_label(cluster, delivery.payloads[at]) is None:
                unsigned.add(at)
        elif opened := open_envelope(committee_of(cluster), delivery.payloads[at], seed):
            verdicts[at] = opened
        else:
            raise FindingError("verdict", f"the envelope at index {at} has the wrong seed")
    return Unsealed(delivery, verdicts, frozenset(unsigned))


class Headers:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._latest_ms = 0
        self._trail = NO_TRAIL

    def begin_epoch(self, cluster: Cluster, before: Closing | None) -> None:
        self._cluster = cluster
        if before:
            self._trail = before.header.next_trail
        if before and cluster.timestamps:
            with reading("closing", "the certificates that changed the cluster"):
                self._latest_ms = latest_time(self._journal, before)

    def begin_round(self, value: bytes) -> None:
        if self._cluster.timestamps:
            self._latest_ms = next_time(self._cluster, self._latest_ms, value)

    def check(self, delivery: Deliver, bitmaps: Bitmaps, *, may_be_fetched: bool) -> None:
        """For each delivery of the round, once its verdicts have been checked.

        A delivery that the node has fetched gets its time only when it becomes a block.
        """
        with reading("header", "the record of the block's header"):
            is_block = delivery.height <= block_height(self._journal)
            if self._cluster.timestamps and (is_block or not may_be_fetched):
                self._check_time(delivery.height)
            if is_block:
                self._check_trail(delivery, bitmaps)

    def follow(self, delivery: Deliver, bitmaps: Bitmaps) -> None:
        """For a delivery without its round. Its time is believed until `check_closed`."""
        with reading("header", "the record of the block's header"):
            if delivery.height <= block_height(self._journal):
                if self._cluster.timestamps:
                    self._latest_ms = self._stored_time(delivery.height)
                self._check_trail(delivery, bitmaps)

    def check_closed(self, last: Header) -> None:
        if last.height <= block_height(self._journal) and self._trail != last.next_trail:
            problem = f"the times and void envelopes of epoch {last.epoch} are not those signed"
            raise FindingError("header", problem)

    def _stored_time(self, height: int) -> int:
        return self._journal.require(keys.numbered(keys.TIME, height), int)

    def _check_time(self, height: int) -> None:
        if (stored := self._stored_time(height)) != (due := self._latest_ms):
            raise FindingError(
                "header", f"the block's time is {stored} ms, but its round gives {due} ms"
            )

    def _check_trail(self, delivery: Deliver, bitmaps: Bitmaps) -> None:
        time_ms = self._latest_ms if self._cluster.timestamps else None
        self._trail = next_trail(self._trail, delivery.height, time_ms, bitmaps)
        if trail_after(self._journal, self._cluster, delivery.height) != self._trail:
            raise FindingError("header", "the trail does not follow from the times and verdicts")
