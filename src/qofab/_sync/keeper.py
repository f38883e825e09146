"""This node's own snapshots: storing them, counting the votes on them, and moving the base."""

import attrs

from qofab._base.limits import KIB, LAGGARD_SECONDS, SNAPSHOT_PIECE
from qofab._kernel.signing import Signer, certificate_of, verify
from qofab._ledger.lineage import span_at, span_of, window_of
from qofab._sync.census import Census
from qofab._sync.messages import Manifest, Piece
from qofab._sync.port import Port
from qofab._sync.shelf import Draft, Kept, Shelf, piece_key
from qofab.cluster import Cluster
from qofab.events import Diverged, SaveSnapshot
from qofab.sealing._once import marks_digest

_SLOWEST_JOINER = 256 * KIB
"""Bytes a second. A height of the window is counted as one KiB."""
_FIRST_LEASE = 2.0


class Keeper:
    def __init__(self, port: Port, shelf: Shelf, census: Census) -> None:
        self._port = port
        self._shelf = shelf
        self._census = census
        self.draft: Draft | None = None
        self.diverged_at: int | None = None
        self._votes: dict[int, dict[int, bytes]] = {}
        """For each height that has no certificate yet, the good signatures by signer."""
        self._due_since = 0.0

    def save(self, event: SaveSnapshot) -> None:
        if not event.offset:
            marks = marks_digest(self._port.journal, event.height)
            self.draft = Draft(event.height, self._shelf.new_serial(), digest=marks)
        if not (draft := self.draft) or event.height < self._shelf.base_height:
            self.draft = None
            return
        for start in range(0, len(event.data), SNAPSHOT_PIECE):
            piece = Piece(draft.digest, event.data[start : start + SNAPSHOT_PIECE])
            self._port.journal.put(piece_key(draft.serial, draft.size // SNAPSHOT_PIECE), piece)
            draft = attrs.evolve(draft, size=draft.size + len(piece.data), digest=piece.digest)
        self.draft = draft if event.more else None
        if not event.more:
            self._finish(draft)

    def sign(self) -> bool:
        """Returns whether there is a new snapshot to tell the peers of."""
        port, draft = self._port, self._shelf.unsigned
        if draft is None or draft.height > port.entered_at:
            return False
        self._shelf.set_unsigned(None)
        if draft.height <= self._shelf.base_height:
            return False
        cluster = span_at(port.journal, port.given, draft.height + 1).cluster
        window = window_of(port.journal, cluster.epoch)
        manifest = Manifest(cluster.epoch, draft.height, draft.size, draft.digest, window)
        self._shelf.put(self.signed(Kept(draft.serial, manifest), cluster))
        return True

    def signed(self, kept: Kept, cluster: Cluster) -> Kept:
        if cluster.number_of(self._port.key.public_key) is None:
            return kept
        signature = Signer(cluster, self._port.key).sign(kept.manifest.statement)
        return attrs.evolve(kept, signature=signature)

    def count_votes(self) -> None:
        waiting = [kept for kept in self._shelf.newer if not kept.certificate]
        self._votes = {kept.height: self._votes.get(kept.height, {}) for kept in waiting}
        for kept in waiting:
            self._count(kept, self._votes[kept.height])

    def move_base(self) -> bool:
        """A peer that is behind holds the base, and so the floor, back, but not for ever.

        A lease is for the snapshots that were proven when it began. Otherwise a faulty peer could
        use it up, and leave no time for a correct one that is a moment behind a later snapshot.
        """
        shelf = self._shelf
        proven = [kept for kept in shelf.newer if kept.certificate]
        if not proven:
            return False
        now, lowest = self._port.timers.now, self._census.lowest_height()
        if shelf.due is None:
            shelf.due, self._due_since = proven[-1].height, now
        if now - self._due_since >= self._lease(shelf.base):
            lowest = max(lowest, shelf.due)
        if reached := [kept for kept in proven if kept.height <= lowest]:
            shelf.move_base(reached[-1])
        return bool(reached)

    def _lease(self, base: Kept | None) -> float:
        if base is None:  # A joiner has nothing to fetch until there is one.
            return _FIRST_LEASE
        size = base.manifest.size + KIB * (base.height - base.manifest.lowest_outline)
        return LAGGARD_SECONDS + size / _SLOWEST_JOINER

    def _finish(self, draft: Draft) -> None:
        """Heights only rise, so that this node never signs two snapshots of one height."""
        self.sign()
        digests = {kept.height: kept.manifest.digest for kept in self._shelf}
        if unsigned := self._shelf.unsigned:
            digests[unsigned.height] = unsigned.digest
        if digests.get(draft.height, draft.digest) != draft.digest:
            self._diverge(draft.height, ())
        if draft.height > max(digests, default=0):
            self._shelf.set_unsigned(draft)

    def _count(self, kept: Kept, votes: dict[int, bytes]) -> None:
        port, statement = self._port, kept.manifest.statement
        cluster = span_of(port.journal, port.given, kept.manifest.epoch).cluster
        claims = {port.key.public_key: kept.held} | self._census.votes(kept.height)
        others = []
        for key, held in claims.items():
            if (node := cluster.number_of(key)) is None or node in votes or not held.signature:
                continue
            if held.digest != statement.digest:
                others.append(node)
            elif verify(cluster, statement, node, held.signature):
                votes[node] = held.signature
        if len(votes) >= cluster.quorum:
            certificate = certificate_of(votes)[: cluster.quorum]
            self._shelf.put(attrs.evolve(kept, certificate=certificate))
            if self.diverged_at and self.diverged_at < kept.height:
                self.diverged_at = None
        elif len(others) > cluster.f and (self.diverged_at or 0) < kept.height:
            self._diverge(kept.height, tuple(sorted(others)))

    def _diverge(self, height: int, nodes: tuple[int, ...]) -> None:
        self.diverged_at = height
        self._port.emit(Diverged(height, nodes))
