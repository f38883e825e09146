"""What a store holds for its blocks' headers: their times, and the trail that chains them."""

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height, trail_after
from qofab._ledger.lineage import latest_time
from qofab._proofs.closing import Closing
from qofab._proofs.header import NO_TRAIL, Header, next_trail, void_bits
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster
from qofab.events import Deliver
from qofab.ordering._cuts import next_time
from qofab.sealing._verdicts import read_seeds


class Headers:
    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._cluster = cluster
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

    def check(self, delivery: Deliver, *, may_be_fetched: bool) -> None:
        """For each delivery of the round, once its verdicts have been checked.

        A delivery that the node has fetched gets its time only when it becomes a block.
        """
        with reading("header", "the record of the block's header"):
            is_block = delivery.height <= block_height(self._journal)
            if self._cluster.timestamps and (is_block or not may_be_fetched):
                self._check_time(delivery.height)
            if is_block:
                self._check_trail(delivery)

    def follow(self, delivery: Deliver) -> None:
        """For a delivery without its round. Its time is believed until `check_closed`."""
        with reading("header", "the record of the block's header"):
            if delivery.height <= block_height(self._journal):
                if self._cluster.timestamps:
                    self._latest_ms = self._stored_time(delivery.height)
                self._check_trail(delivery)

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

    def _check_trail(self, delivery: Deliver) -> None:
        void = void_bits(read_seeds(self._journal, delivery) or {})
        time_ms = self._latest_ms if self._cluster.timestamps else None
        self._trail = next_trail(self._trail, delivery.height, time_ms, void)
        if trail_after(self._journal, self._cluster, delivery.height) != self._trail:
            raise FindingError("header", "the trail does not follow from the times and verdicts")
