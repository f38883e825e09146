"""The successors that this node's host has approved, and the coin shares that came with them."""

import attrs

from qofab._base.limits import APPROVALS
from qofab._chain import lineage
from qofab._chain.ending import check_store
from qofab._chain.window import check_window
from qofab._epochs.successor import check_successor
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.bcch._judge import Judge
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError
from qofab.events import Approve
from qofab.vbc._async._coin import check_coin_keys, holds_share, secret_of


@attrs.frozen
class _Stored:
    successors: tuple[bytes, ...] = ()
    coin_shares: tuple[bytes, ...] = attrs.field(default=(), repr=False)


class Approved:
    """An approval lasts until it is withdrawn, or some successor takes effect."""

    def __init__(self, journal: Journal, key: NodeKey, judge: Judge) -> None:
        self._journal = journal
        self._key = key
        self._judge = judge
        stored = journal.get(keys.APPROVED, _Stored) or _Stored()
        self.successors = list(map(Cluster.from_bytes, stored.successors))
        self._shares = list(stored.coin_shares)

    def check(self, approve: Approve, newest: Cluster) -> None:
        """Raise unless this node could run the successor, and it may follow `newest`."""
        successor = approve.successor
        if not (isinstance(successor, Cluster) and self.took_effect(successor, newest)):
            check_successor(newest, successor)
            if successor not in self.successors and len(self.successors) >= APPROVALS:
                raise ConfigError(f"this node has approved {APPROVALS} successors: withdraw one")
        elif approve.coin_share is None:
            return
        check_store(self._journal.store)
        check_window(self._journal, successor)
        if successor.coin_keys:
            check_coin_keys(successor)
        if successor.number_of(self._key.public_key) is not None:
            self._judge.check_version(successor)
            if approve.coin_share is not None and successor.coin_keys:
                secret_of(successor, attrs.evolve(self._key, coin_share=approve.coin_share))
            elif self.key_for(successor) is None:
                raise ConfigError(lacks_share(successor))

    def took_effect(self, successor: Cluster, newest: Cluster) -> bool:
        """A slow operator may approve what a quorum has put in force already."""
        if not 0 < successor.generation <= newest.generation:
            return False
        if successor.generation > len(lineage.changes(self._journal)):
            return successor == newest
        return lineage.change_to(self._journal, successor.generation).successor == successor

    def add(self, approve: Approve, newest: Cluster) -> None:
        if approve.successor not in self.successors:
            self.successors.append(approve.successor)
        if approve.coin_share and approve.coin_share not in self._shares:
            self._shares.append(approve.coin_share)
        self.drop_stale(newest, changed=True)

    def remove(self, successor: Cluster) -> None:
        """Its coin share stays for now, since the other members may still put it in force."""
        if successor in self.successors:
            self.successors.remove(successor)
            self._store()

    def drop_stale(self, newest: Cluster, *, changed: bool = False) -> None:
        if changed or self.successors:
            self.successors = [s for s in self.successors if s.generation > newest.generation]
            self._store()

    def drop_old_shares(self, newest: Cluster) -> None:
        clusters = [newest, *self.successors]
        kept = [share for share in self._shares if any(self._fits(share, c) for c in clusters)]
        if kept != self._shares:
            self._shares = kept
            self._store()

    def key_for(self, cluster: Cluster) -> NodeKey | None:
        """This node's key with its coin share for `cluster`, or None if it lacks that."""
        if not cluster.coin_keys or not cluster.generation:
            return self._key
        fitting = (s for s in (self._key.coin_share, *self._shares) if s and self._fits(s, cluster))
        return next((attrs.evolve(self._key, coin_share=share) for share in fitting), None)

    def _fits(self, share: bytes, cluster: Cluster) -> bool:
        node = cluster.number_of(self._key.public_key)
        return node is not None and bool(cluster.coin_keys) and holds_share(cluster, node, share)

    def _store(self) -> None:
        stored = _Stored(tuple(map(bytes, self.successors)), tuple(self._shares))
        self._journal.put(keys.APPROVED, stored)


def lacks_share(cluster: Cluster) -> str:
    return (
        f'cluster {cluster.fingerprint} has consensus "async", and this node lacks its share of '
        "the new coin: approve that cluster with its coin_share"
    )
