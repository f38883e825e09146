"""Finding a snapshot to fetch: asking for offers, making them, verifying them, and choosing one."""

from collections import Counter

import attrs

from qofab._kernel.outbox import PeerLinks
from qofab._kernel.signing import Certificate, certifies
from qofab._kernel.wire import message
from qofab._ledger.lineage import (
    change_to,
    closed_epochs,
    closing_of,
    cluster_of,
    read_first,
    span_at,
)
from qofab._membership.place import Place
from qofab._peers.positions import Positions
from qofab._proofs.closing import Closing
from qofab._sync.holdings import PeerHoldings
from qofab._sync.snapshot_store import Kept, Manifest
from qofab.cluster import Cluster
from qofab.errors import FormatError

_TICKS_FOR_OFFERS = 4


@message(81)
@attrs.frozen
class WantSnapshot:
    generation: int | None
    """Of the newest cluster that the asker has verified. None if it lacks even the first."""


@message(82)
@attrs.frozen
class SnapshotOffer:
    first: bytes
    """The chain's first cluster, if the asker lacks it."""
    changes: tuple[bytes, ...]
    """The next closing certificates that change the cluster, also those after `closing`."""
    closing: bytes
    """That of the snapshot's height. It is empty if further changes come first."""
    manifest: Manifest
    certificate: Certificate


def send_offer(peers: PeerLinks, place: Place, to: int, want: WantSnapshot, base: Kept) -> None:
    journal, link = peers.journal, peers.links[to]
    if not link.may_serve():
        return
    first = bytes(cluster_of(journal, place.given, 0)) if want.generation is None else b""
    missing = range((want.generation or 0) + 1, (place.newest or place.given).generation + 1)
    # A change has up to a quarter of a piece, and so do `first` and `closing`.
    changes = link.serve((bytes(change_to(journal, g)) for g in missing), lambda c: 8 * len(c))
    is_whole = len(changes) == len(missing)
    closing = bytes(closing_of(journal, base.manifest.epoch - 1)) if is_whole else b""
    link.charge(len(first) + len(closing), records=2)
    offer = SnapshotOffer(first, changes, closing, base.manifest, base.certificate)
    peers.send((to,), offer, may_repeat=False)


@attrs.frozen
class VerifiedOffer:
    """A snapshot that a peer offers, with what the store lacks to reach its epoch."""

    peer: int
    manifest: Manifest
    certificate: Certificate
    first: Cluster | None
    closings: tuple[Closing, ...]
    """The changes before the snapshot, and then the certificate of its own height."""


@attrs.define
class _ProvenChanges:
    """What one peer has proved so far. Each change offers from one cluster to the next."""

    clusters: list[Cluster]
    changes: list[Closing] = attrs.Factory(list)
    first: Cluster | None = None
    offer: VerifiedOffer | None = None


class Offers:
    def __init__(
        self, peers: PeerLinks, place: Place, positions: Positions, holdings: PeerHoldings
    ) -> None:
        self._peers, self._place = peers, place
        self._positions, self._holdings = positions, holdings
        self._proofs: dict[int, _ProvenChanges] = {}
        self._asked: set[int] = set()
        self._failures = Counter[int]()
        self._ticks = 0

    def tick(self) -> None:
        self._ticks += 1
        self._asked.clear()

    def ask_all(self) -> None:
        """Ask each peer whose base is not proved yet, once a tick."""
        for peer, said in self._positions.said.items():
            if said.history.base and not (peer in self._asked or self._offer_of(peer)):
                self._asked.add(peer)
                self.ask(peer)

    def ask(self, peer: int) -> None:
        newest = self._place.newest
        known = self._proofs.setdefault(peer, _ProvenChanges([newest] if newest else [])).clusters
        self._peers.send((peer,), WantSnapshot(known[-1].generation if known else None))

    def hear(self, peer: int, offer: SnapshotOffer) -> None:
        """Keep as much of the offer as is true."""
        if proof := self._proofs.get(peer):
            try:
                self._follow_changes(proof, offer)
                if not self._offer_of(peer):
                    proof.offer = self._verified(peer, proof, offer)
            except FormatError:  # So is an offer that has only changes, and no closing yet.
                return

    def choose(self, above: int, current: Manifest | None) -> VerifiedOffer | None:
        """A snapshot beyond the height `above`, after which some correct peer has the blocks."""
        holdings = self._holdings
        least, has_waited = max(above + 1, holdings.floor() - 1), self._ticks >= _TICKS_FOR_OFFERS
        offers = [
            offer
            for offer in map(self._offer_of, self._positions.said)
            if offer and offer.manifest.height >= least and holdings.holders(offer.manifest)
        ]
        available = [offer for offer in offers if holdings.is_available(offer.manifest)]
        return min(
            available or (offers if has_waited else ()),
            key=lambda x: (self._failures[x.peer], x.manifest != current, -x.manifest.height),
            default=None,
        )

    def failed(self, offer: VerifiedOffer) -> None:
        self._failures[offer.peer] += 1

    def _offer_of(self, peer: int) -> VerifiedOffer | None:
        proof, said = self._proofs.get(peer), self._positions.of(peer)
        offer = proof.offer if proof else None
        return offer if offer and said and offer.manifest.height == said.history.base else None

    def _follow_changes(self, proof: _ProvenChanges, offer: SnapshotOffer) -> None:
        if not proof.clusters:
            proof.first = read_first(offer.first, self._place.given.chain)
            proof.clusters.append(proof.first)
        for change in map(Closing.from_bytes, offer.changes):
            if not (change.generation and (after := self._after(proof.clusters[-1], change))):
                return
            self._holdings.prove(proof.clusters[-1], after)
            proof.clusters.append(after)
            proof.changes.append(change)

    def _verified(
        self, peer: int, proof: _ProvenChanges, offer: SnapshotOffer
    ) -> VerifiedOffer | None:
        journal, manifest = self._place.journal, offer.manifest
        signers: Cluster | None
        if not manifest.epoch or manifest.height < journal.floor - 1:
            return None
        if manifest.epoch <= closed_epochs(journal):
            signers, closings = span_at(journal, self._place.given, manifest.height + 1).cluster, []
        else:
            closing = Closing.from_bytes(offer.closing)
            if (closing.epoch + 1, closing.header.height) != (manifest.epoch, manifest.height):
                return None
            changes = [change for change in proof.changes if change.epoch < closing.epoch]
            signers = self._after(proof.clusters[len(changes)], closing)
            closings = [*changes, closing]
        if not (signers and certifies(signers, manifest.statement, offer.certificate)):
            return None
        return VerifiedOffer(peer, manifest, offer.certificate, proof.first, tuple(closings))

    def _after(self, cluster: Cluster, closing: Closing) -> Cluster | None:
        """The members of long ago cannot offer this node past the cluster that its host gave."""
        if not closing.verify(cluster):
            return None
        after, given = closing.next_cluster(cluster), self._place.given
        is_rival = after.generation == given.generation and after.identity != given.identity
        return None if is_rival else after
