"""What a store holds for its blocks' headers: their times, and the trail that chains them."""

from qofab._chain.blocks import block_height, trail_after
from qofab._chain.header import NO_TRAIL, next_trail, void_bits
from qofab._chain.verdicts import read_seeds
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster
from qofab.events import Deliver
from qofab.ordering._cuts import next_time


class Headers:
    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._cluster = cluster
        self._journal = journal
        self._time_ms: int | None = None
        self._trail = NO_TRAIL

    def begin_round(self, value: bytes) -> None:
        if self._cluster.timestamps:
            self._time_ms = next_time(self._cluster, self._time_ms or 0, value)

    def check(self, delivery: Deliver) -> None:
        """For each delivery of the round, once its verdicts have been checked."""
        with reading("header", "the record of the block's header"):
            if self._time_ms is not None:
                self._check_time(delivery.height)
            if delivery.height <= block_height(self._journal):
                self._check_trail(delivery)

    def _check_time(self, height: int) -> None:
        stored = self._journal.require(keys.numbered(keys.TIME, height), int)
        if stored != self._time_ms:
            raise FindingError(
                "header", f"the block's time is {stored} ms, but its round gives {self._time_ms} ms"
            )

    def _check_trail(self, delivery: Deliver) -> None:
        void = void_bits(read_seeds(self._journal, delivery) or {})
        self._trail = next_trail(self._trail, delivery.height, self._time_ms, void)
        if trail_after(self._journal, self._cluster, delivery.height) != self._trail:
            raise FindingError("header", "the trail does not follow from the times and verdicts")
