"""Finding a snapshot to fetch: asking for offers, verifying them, and choosing one."""

from collections import Counter

import attrs

from qofab._kernel.signing import Certificate, certifies
from qofab._ledger.lineage import closed_epochs, read_first, span_at
from qofab._proofs.closing import Closing
from qofab._sync.census import Census
from qofab._sync.messages import Manifest, SnapshotOffer, WantSnapshot
from qofab._sync.port import Port
from qofab.cluster import Cluster
from qofab.errors import FormatError

_TICKS_FOR_OFFERS = 4


@attrs.frozen
class Lead:
    """A snapshot that a peer offers, with what the store lacks to reach its epoch."""

    peer: int
    manifest: Manifest
    certificate: Certificate
    first: Cluster | None
    closings: tuple[Closing, ...]
    """The changes before the snapshot, and then the certificate of its own height."""


@attrs.define
class _Proof:
    """What one peer has proved so far. Each change leads from one cluster to the next."""

    clusters: list[Cluster]
    changes: list[Closing] = attrs.Factory(list)
    first: Cluster | None = None
    lead: Lead | None = None


class Offers:
    def __init__(self, port: Port, census: Census) -> None:
        self._port = port
        self._census = census
        self._proofs: dict[int, _Proof] = {}
        self._asked: set[int] = set()
        self._failures = Counter[int]()
        self._ticks = 0

    def tick(self) -> None:
        self._ticks += 1
        self._asked.clear()

    def ask_all(self) -> None:
        """Ask each peer whose base is not proved yet, once a tick."""
        for peer, holdings in self._census.said.items():
            if holdings.base and not (peer in self._asked or self._lead_of(peer)):
                self._asked.add(peer)
                self.ask(peer)

    def ask(self, peer: int) -> None:
        newest = self._port.newest
        known = self._proofs.setdefault(peer, _Proof([newest] if newest else [])).clusters
        self._port.send((peer,), WantSnapshot(known[-1].generation if known else None))

    def hear(self, peer: int, offer: SnapshotOffer) -> None:
        """Keep as much of the offer as is true."""
        if proof := self._proofs.get(peer):
            try:
                self._follow_changes(proof, offer)
                if not self._lead_of(peer):
                    proof.lead = self._verified(peer, proof, offer)
            except FormatError:  # So is an offer that has only changes, and no closing yet.
                return

    def choose(self, above: int, current: Manifest | None) -> Lead | None:
        """A snapshot beyond the height `above`, after which some correct peer has the blocks."""
        census = self._census
        least, has_waited = max(above + 1, census.floor() - 1), self._ticks >= _TICKS_FOR_OFFERS
        leads = [
            lead
            for lead in map(self._lead_of, census.said)
            if lead and lead.manifest.height >= least and census.holders(lead.manifest)
        ]
        available = [lead for lead in leads if census.is_available(lead.manifest)]
        return min(
            available or (leads if has_waited else ()),
            key=lambda x: (self._failures[x.peer], x.manifest != current, -x.manifest.height),
            default=None,
        )

    def failed(self, lead: Lead) -> None:
        self._failures[lead.peer] += 1

    def _lead_of(self, peer: int) -> Lead | None:
        proof, holdings = self._proofs.get(peer), self._census.said.get(peer)
        lead = proof.lead if proof else None
        return lead if lead and holdings and lead.manifest.height == holdings.base else None

    def _follow_changes(self, proof: _Proof, offer: SnapshotOffer) -> None:
        if not proof.clusters:
            proof.first = read_first(offer.first, self._port.given.chain)
            proof.clusters.append(proof.first)
        for change in map(Closing.from_bytes, offer.changes):
            if not (change.generation and (after := self._after(proof.clusters[-1], change))):
                return
            self._census.prove(proof.clusters[-1], after)
            proof.clusters.append(after)
            proof.changes.append(change)

    def _verified(self, peer: int, proof: _Proof, offer: SnapshotOffer) -> Lead | None:
        journal, manifest = self._port.journal, offer.manifest
        signers: Cluster | None
        if not manifest.epoch or manifest.height < journal.floor - 1:
            return None
        if manifest.epoch <= closed_epochs(journal):
            signers, closings = span_at(journal, self._port.given, manifest.height + 1).cluster, []
        else:
            closing = Closing.from_bytes(offer.closing)
            if (closing.epoch + 1, closing.header.height) != (manifest.epoch, manifest.height):
                return None
            changes = [change for change in proof.changes if change.epoch < closing.epoch]
            signers = self._after(proof.clusters[len(changes)], closing)
            closings = [*changes, closing]
        if not (signers and certifies(signers, manifest.statement, offer.certificate)):
            return None
        return Lead(peer, manifest, offer.certificate, proof.first, tuple(closings))

    def _after(self, cluster: Cluster, closing: Closing) -> Cluster | None:
        """The members of long ago cannot lead this node past the cluster that its host gave."""
        if not closing.verify(cluster):
            return None
        after, given = closing.next_cluster(cluster), self._port.given
        is_rival = after.generation == given.generation and after.identity != given.identity
        return None if is_rival else after
