"""A store's block times, each compared with the one that its round's signed clocks give."""

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.audit._evidence import FindingError, reading
from qofab.cluster import Cluster
from qofab.ordering._cuts import next_time


class Times:
    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._cluster = cluster
        self._journal = journal
        self._time_ms = 0

    def begin_round(self, value: bytes) -> None:
        if self._cluster.timestamps:
            self._time_ms = next_time(self._cluster, self._time_ms, value)

    def check(self, height: int) -> None:
        """For each delivery of the round."""
        if not self._cluster.timestamps:
            return
        with reading("time", "the block's time"):
            stored = self._journal.require(keys.numbered(keys.TIME, height), int)
        if stored != self._time_ms:
            raise FindingError(
                "time", f"the block's time is {stored} ms, where its round gives {self._time_ms} ms"
            )
