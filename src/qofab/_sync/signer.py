"""This node's own snapshots: storing them, counting the votes on them, and moving the base."""

import attrs

from qofab._base.limits import KIB, LAGGARD_SECONDS, SNAPSHOT_PIECE
from qofab._kernel.outbox import PeerLinks
from qofab._kernel.signing import Signer
from qofab._kernel.tally import Tally
from qofab._ledger.lineage import span_at, span_of, window_of
from qofab._membership.place import Place
from qofab._sync.holdings import PeerHoldings
from qofab._sync.snapshot_store import Draft, Kept, Manifest, Piece, SnapshotStore, piece_key
from qofab.cluster import Cluster
from qofab.events import Diverged, SaveSnapshot
from qofab.sealing._once import marks_digest

_SLOWEST_JOINER = 256 * KIB
"""Bytes a second. A height of the window is counted as one KiB."""
_FIRST_LEASE = 2.0


class SnapshotSigner:
    def __init__(
        self, peers: PeerLinks, place: Place, snapshots: SnapshotStore, holdings: PeerHoldings
    ) -> None:
        self._peers, self._place = peers, place
        self._snapshots = snapshots
        self._holdings = holdings
        self.draft: Draft | None = None
        self.diverged_at: int | None = None
        self._tallies: dict[int, Tally] = {}
        """For each height that has no certificate yet."""
        self._due_since = 0.0

    def save(self, event: SaveSnapshot) -> None:
        if not event.offset:
            marks = marks_digest(self._place.journal, event.height)
            self.draft = Draft(event.height, self._snapshots.new_serial(), digest=marks)
        if not (draft := self.draft) or event.height < self._snapshots.base_height:
            self.draft = None
            return
        for start in range(0, len(event.data), SNAPSHOT_PIECE):
            piece = Piece(draft.digest, event.data[start : start + SNAPSHOT_PIECE])
            self._place.journal.put(piece_key(draft.serial, draft.size // SNAPSHOT_PIECE), piece)
            draft = attrs.evolve(draft, size=draft.size + len(piece.data), digest=piece.digest)
        self.draft = draft if event.more else None
        if not event.more:
            self._finish(draft)

    def sign(self) -> bool:
        """Returns whether there is a new snapshot to tell the peers of."""
        place, draft = self._place, self._snapshots.unsigned
        if draft is None or draft.height > place.entered_at:
            return False
        self._snapshots.set_unsigned(None)
        if draft.height <= self._snapshots.base_height:
            return False
        cluster = span_at(place.journal, place.given, draft.height + 1).cluster
        window = window_of(place.journal, cluster.epoch)
        manifest = Manifest(cluster.epoch, draft.height, draft.size, draft.digest, window)
        self._snapshots.put(self.signed(Kept(draft.serial, manifest), cluster))
        return True

    def signed(self, kept: Kept, cluster: Cluster) -> Kept:
        if cluster.number_of(self._place.key.public_key) is None:
            return kept
        signature = Signer(cluster, self._place.key).sign(kept.manifest.statement)
        return attrs.evolve(kept, signature=signature)

    def count_votes(self) -> None:
        waiting = [kept for kept in self._snapshots.newer if not kept.certificate]
        self._tallies = {
            k.height: self._tallies[k.height] for k in waiting if k.height in self._tallies
        }
        for kept in waiting:
            self._count(kept)

    def signers(self, kept: Kept) -> list[int]:
        """The members that have signed a snapshot which lacks its certificate."""
        tally = self._tallies.get(kept.height)
        return sorted(tally.voters(kept.manifest.statement)) if tally else []

    def move_base(self) -> bool:
        """A peer that is behind holds the base, and so the floor, back, but not for ever.

        A lease is for the snapshots that were proven when it began. Otherwise a faulty peer could
        use it up, and leave no time for a correct one that is a moment behind a later snapshot.
        """
        snapshots = self._snapshots
        proven = [kept for kept in snapshots.newer if kept.certificate]
        if not proven:
            return False
        now, lowest = self._peers.timers.now, self._holdings.lowest_height()
        if snapshots.due is None:
            snapshots.due, self._due_since = proven[-1].height, now
        if now - self._due_since >= self._lease(snapshots.base):
            lowest = max(lowest, snapshots.due)
        if reached := [kept for kept in proven if kept.height <= lowest]:
            snapshots.move_base(reached[-1])
        return bool(reached)

    def _lease(self, base: Kept | None) -> float:
        if base is None:  # A joiner has nothing to fetch until there is one.
            return _FIRST_LEASE
        size = base.manifest.size + KIB * (base.height - base.manifest.lowest_outline)
        return LAGGARD_SECONDS + size / _SLOWEST_JOINER

    def _finish(self, draft: Draft) -> None:
        """Heights only rise, so that this node never signs two snapshots of one height."""
        self.sign()
        digests = {kept.height: kept.manifest.digest for kept in self._snapshots}
        if unsigned := self._snapshots.unsigned:
            digests[unsigned.height] = unsigned.digest
        if digests.get(draft.height, draft.digest) != draft.digest:
            self._diverge(draft.height, ())
        if draft.height > max(digests, default=0):
            self._snapshots.set_unsigned(draft)

    def _count(self, kept: Kept) -> None:
        place, statement = self._place, kept.manifest.statement
        cluster = span_of(place.journal, place.given, kept.manifest.epoch).cluster
        claims = {place.key.public_key: kept.held} | self._holdings.votes(kept.height)
        # The votes may be of a past epoch, whose numbers the host could not blame anyone under.
        tally = self._tallies.setdefault(kept.height, Tally(cluster, lambda fault: None))
        others = []
        for key, held in claims.items():
            if (node := cluster.number_of(key)) is None or not held.signature:
                continue
            if held.digest == statement.digest:
                tally.add(node, statement, held.signature)
            else:
                others.append(node)
        if certificate := tally.certificate(statement):
            self._snapshots.put(attrs.evolve(kept, certificate=certificate))
            if self.diverged_at and self.diverged_at < kept.height:
                self.diverged_at = None
        elif len(others) > cluster.f and (self.diverged_at or 0) < kept.height:
            self._diverge(kept.height, tuple(sorted(others)))

    def _diverge(self, height: int, nodes: tuple[int, ...]) -> None:
        self.diverged_at = height
        self._peers.emit(Diverged(height, nodes))
