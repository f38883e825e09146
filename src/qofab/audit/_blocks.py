"""What a store holds to make blocks of its deliveries: verdicts, times, and the trail."""

from contextlib import suppress
from itertools import takewhile

from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height, trail_after
from qofab._ledger.lineage import latest_time, span_at
from qofab._proofs.closing import Closing
from qofab._proofs.header import NO_TRAIL, Header, next_trail, void_bits
from qofab.audit._evidence import FindingError, reading
from qofab.audit._results import Sealing
from qofab.cluster import Cluster
from qofab.errors import StoreError
from qofab.events import Deliver
from qofab.ordering._cuts import next_time
from qofab.sealing._envelope import (
    Committee,
    committee_of,
    envelope_positions,
    is_envelope,
    open_envelope,
)
from qofab.sealing._verdicts import Verdicts, read_seeds, read_verdicts


class Envelopes:
    """A seed proves that its envelope opens, and to what.

    Nothing in a store proves that an envelope with a good signature is void: that takes the
    members' keys, a signed header or a closing certificate.
    """

    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._cluster = cluster
        self._journal = journal
        self.opened = self.void = self.unopened = 0

    def check(self, committee: Committee, delivery: Deliver) -> None:
        with reading("verdict", "the record of the verdicts"):
            seeds = read_seeds(self._journal, delivery)
            is_block = delivery.height <= block_height(self._journal)
        if seeds is None and is_block:
            raise FindingError("verdict", "the verdicts are missing, but are noted as stored")
        if seeds and not is_block:  # Only a block's verdicts are compared with the signed trail.
            raise FindingError("verdict", "the verdicts are stored, but are noted as missing")
        if seeds is None:
            self.unopened += len(envelope_positions(delivery.payloads))
            return
        for index, seed in seeds.items():
            if seed is None:
                self.void += 1
            elif open_envelope(committee, delivery.payloads[index], seed):
                self.opened += 1
            else:
                raise FindingError("verdict", f"the envelope at index {index} has the wrong seed")

    def contents(self, delivery: Deliver, index: int) -> tuple[Sealing, bytes | None]:
        """The state of a delivered payload, and what it held if it is an envelope that opened."""
        if not is_envelope(delivery.payloads[index]):
            return "plain", None
        verdicts = self._verdicts(delivery)
        if verdicts is None:
            return "unopened", None
        opened = verdicts[index]
        return ("opened", opened.payload) if opened else ("void", None)

    def delivered_as(self, payloads: list[bytes]) -> list[bytes]:
        """Each payload's id or, if it was not itself delivered, that of its first envelope."""
        store, ids = self._journal.store, dict(zip(payloads, ids_of(payloads), strict=True))
        with suppress(StoreError):  # The audit that follows names the damage and its height.
            sought = {payload for payload, id in ids.items() if not store.heights([id])}
            for delivery in takewhile(lambda _: sought, store.deliveries(self._journal.floor)):
                verdicts = self._verdicts(delivery) or {}
                for index, opened in verdicts.items():
                    if opened and opened.payload in sought:
                        sought.remove(opened.payload)
                        (ids[opened.payload],) = ids_of([delivery.payloads[index]])
        return list(ids.values())

    def _verdicts(self, delivery: Deliver) -> Verdicts | None:
        if not envelope_positions(delivery.payloads):
            return {}
        cluster = span_at(self._journal, self._cluster, delivery.height).cluster
        return read_verdicts(self._journal, committee_of(cluster), delivery)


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
