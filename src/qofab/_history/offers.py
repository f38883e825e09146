"""Finding a snapshot to fetch: asking for offers, verifying them, and choosing one."""

from collections import Counter

import attrs

from qofab._chain.closing import Closing
from qofab._chain.lineage import closed_epochs, span_at
from qofab._history.census import Census
from qofab._history.messages import Manifest, SnapshotOffer, WantSnapshot
from qofab._history.port import Port
from qofab._kernel.signing import Certificate, certifies
from qofab.cluster import Cluster
from qofab.errors import FormatError

_TICKS_FOR_OFFERS = 4


@attrs.define
class Lead:
    """What one peer has proved: the clusters since this node's own, and then a snapshot."""

    cluster: Cluster | None
    first: Cluster | None = None
    closings: list[Closing] = attrs.Factory(list)
    manifest: Manifest | None = None
    certificate: Certificate = ()


class Offers:
    def __init__(self, port: Port, census: Census) -> None:
        self._port = port
        self._census = census
        self._leads: dict[int, Lead] = {}
        self._asked: set[int] = set()
        self._failures = Counter[int]()
        self._ticks = 0

    def tick(self) -> None:
        self._ticks += 1
        self._asked.clear()

    def ask(self) -> None:
        for peer, holdings in self._census.said.items():
            lead = self._leads.get(peer)
            if lead is None or (lead.manifest and lead.manifest.height != holdings.base):
                lead = self._leads[peer] = Lead(self._port.newest)
            if holdings.base and not lead.manifest and peer not in self._asked:
                self._asked.add(peer)
                generation = lead.cluster.generation if lead.cluster else None
                self._port.send((peer,), WantSnapshot(generation))

    def hear(self, peer: int, offer: SnapshotOffer) -> None:
        if (lead := self._leads.get(peer)) and not lead.manifest:
            try:
                self._follow(lead, offer)
            except FormatError:  # So is an offer that has only changes, and no closing yet.
                return

    def choose(self, above: int) -> Lead | None:
        """A snapshot beyond the height `above`, after which some correct peer has the blocks."""
        least, ranked = max(above + 1, self._census.floor() - 1), []
        for peer, lead in self._leads.items():
            if lead.manifest and lead.manifest.height >= least:
                holders = len(self._census.holders(lead.manifest.statement.digest))
                enough = holders > self._census.f
                if enough or (holders and self._ticks >= _TICKS_FOR_OFFERS):
                    ranked.append((not enough, self._failures[peer], -lead.manifest.height, peer))
        return self._leads[min(ranked)[-1]] if ranked else None

    def failed(self, manifest: Manifest) -> None:
        self._failures.update(p for p, lead in self._leads.items() if lead.manifest == manifest)

    def _follow(self, lead: Lead, offer: SnapshotOffer) -> None:
        """Keep as much of the offer as is true."""
        journal, given, manifest = self._port.journal, self._port.given, offer.manifest
        if lead.cluster is None:
            lead.cluster = lead.first = Cluster.from_bytes(offer.first, identity=given.chain)
        if manifest.height < journal.floor - 1:
            return
        if 0 < manifest.epoch <= closed_epochs(journal):
            signers = span_at(journal, given, manifest.height + 1).cluster
        else:
            for data in offer.changes:
                change = Closing.from_bytes(data)
                if not (after := self._after(lead.cluster, change)) or not change.successor:
                    return
                lead.cluster = after
                lead.closings.append(change)
            closing = Closing.from_bytes(offer.closing)
            if (closing.epoch + 1, closing.header.height) != (manifest.epoch, manifest.height):
                return
            if not (after := self._after(lead.cluster, closing)):
                return
            if not certifies(signers := after, manifest.statement, offer.certificate):
                return
            lead.closings.append(closing)
        if certifies(signers, manifest.statement, offer.certificate):
            lead.manifest, lead.certificate = manifest, offer.certificate

    def _after(self, cluster: Cluster, closing: Closing) -> Cluster | None:
        """The members of long ago cannot lead this node past the cluster that its host gave."""
        if not closing.verify(cluster):
            return None
        after, given = closing.next_cluster(cluster), self._port.given
        is_rival = after.generation == given.generation and after.identity != given.identity
        return None if is_rival else after
