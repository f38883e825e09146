"""A store's verdicts on its envelopes.

A seed proves that its envelope opens, and to what. Nothing in a store proves that an envelope with
a good signature is void: that takes the members' keys, a signed header or a closing certificate.
"""

from contextlib import suppress
from itertools import takewhile

from qofab._base.ids import ids_of
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height
from qofab._ledger.lineage import span_at
from qofab.audit._evidence import FindingError, reading
from qofab.audit._results import Sealing
from qofab.cluster import Cluster
from qofab.errors import StoreError
from qofab.events import Deliver
from qofab.sealing._envelope import (
    Committee,
    committee_of,
    envelope_positions,
    is_envelope,
    open_envelope,
)
from qofab.sealing._verdicts import Verdicts, read_seeds, read_verdicts


class Envelopes:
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
