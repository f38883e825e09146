"""The successors that this node's host has approved, and the coin shares that came with them."""

from collections.abc import Iterable, Mapping

import attrs

from qofab._base.limits import APPROVALS
from qofab._kernel import keys
from qofab._kernel.judge import Judge
from qofab._kernel.mandate import Mandate
from qofab._kernel.statistics import Approval
from qofab._ledger import lineage
from qofab._membership.place import Place
from qofab._membership.successor import check_successor
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError
from qofab.events import Approve, Withdraw
from qofab.vbc._async._coin import check_coin_keys, holds_share, secret_of


@attrs.frozen
class _ApprovedRecord:
    successors: tuple[bytes, ...] = ()
    coin_shares: tuple[bytes, ...] = attrs.field(default=(), repr=False)


class Approved:
    """An approval lasts until it is withdrawn, or some successor takes effect."""

    def __init__(self, place: Place, judge: Judge) -> None:
        self._place = place
        self._journal = place.journal
        self._key = place.key
        self._judge = judge
        stored = self._journal.get(keys.APPROVED, _ApprovedRecord) or _ApprovedRecord()
        self.successors = list(map(Cluster.from_bytes, stored.successors))
        self._shares = list(stored.coin_shares)
        self._generation = place.newest.generation if place.newest else 0

    def check(self, order: Approve | Withdraw, mandate: Mandate | None) -> None:
        """Raise the reason why this node cannot do that. `mandate` is the one that it holds."""
        successor = order.successor
        if not isinstance(successor, Cluster):
            raise ConfigError(f"a successor must be a Cluster, not {type(successor).__name__}")
        if isinstance(order, Approve):
            self._check_approval(successor, order.coin_share)
        elif self._took_effect(successor) or (mandate and mandate.successor == bytes(successor)):
            raise ConfigError(
                f"it is too late to withdraw cluster {successor.fingerprint}: a quorum has "
                "approved it. To undo the change, approve a successor of that cluster"
            )

    def add(self, approve: Approve) -> None:
        successor, share = approve.successor, approve.coin_share
        if successor.generation > self._place.head.generation and successor not in self.successors:
            self.successors.append(successor)
        if share and share not in self._shares and self._fits(share, successor):
            self._shares.append(share)
        self._store()

    def remove(self, successor: Cluster) -> None:
        """Its coin share stays for now, since the other members may still put it in force."""
        if successor in self.successors:
            self.successors.remove(successor)
            self._store()

    def drop_stale(self) -> None:
        """Once a successor has taken effect."""
        before, newest = self._generation, self._place.newest
        self._generation = newest.generation if newest else 0
        if self._generation > before and (self.successors or self._shares):
            head = self._place.head
            self.successors = [s for s in self.successors if s.generation > head.generation]
            clusters = [head, *self.successors]
            self._shares = [s for s in self._shares if any(self._fits(s, c) for c in clusters)]
            self._store()

    def report(self, heard: Mapping[int, Iterable[bytes]]) -> tuple[Approval, ...]:
        """Who approves what. `heard` has the digests that each member has signed."""
        files = {successor.digest: successor for successor in self.successors}
        signed = {**heard}
        if (me := self._place.head.number_of(self._key.public_key)) is not None:
            signed[me] = files
        nodes: dict[bytes, tuple[int, ...]] = {}
        for node in sorted(signed):
            nodes |= {digest: (*nodes.get(digest, ()), node) for digest in signed[node]}
        return tuple(Approval(d, nodes.get(d, ()), files.get(d)) for d in sorted(nodes | files))

    def key_for(self, cluster: Cluster) -> NodeKey:
        """This node's key with its coin share for `cluster`. Raises if it lacks that."""
        if not cluster.coin_keys or not cluster.generation:
            return self._key
        for share in self._key.coin_share, *self._shares:
            if share and self._fits(share, cluster):
                return attrs.evolve(self._key, coin_share=share)
        raise ConfigError(
            f'cluster {cluster.fingerprint} has consensus "async", and this node lacks its share '
            "of the new coin: approve that cluster with its coin_share"
        )

    def _check_approval(self, successor: Cluster, share: bytes | None) -> None:
        if not isinstance(share, bytes | None):
            raise ConfigError(f"a coin share must be bytes, not {type(share).__name__}")
        if not self._took_effect(successor):
            check_successor(self._place.head, successor)
            if successor not in self.successors and len(self.successors) >= APPROVALS:
                raise ConfigError(f"this node has approved {APPROVALS} successors: withdraw one")
        elif share is None:
            return
        if successor.coin_keys:
            check_coin_keys(successor)
        if successor.number_of(self._key.public_key) is not None:
            self._judge.check_version(successor)
            if share is not None and successor.coin_keys:
                secret_of(successor, attrs.evolve(self._key, coin_share=share))
            else:
                self.key_for(successor)
        elif self._place.left_by and not self._took_effect(successor):
            raise ConfigError("a change has removed this node, so its approval would not count")

    def _took_effect(self, successor: Cluster) -> bool:
        """A slow operator may approve what a quorum has put in force already."""
        head, newest = self._place.head, self._place.newest
        if not 0 < successor.generation <= head.generation:
            return False
        if successor.generation > (newest.generation if newest else 0):
            return successor == head
        return lineage.change_to(self._journal, successor.generation).successor == successor

    def _fits(self, share: bytes, cluster: Cluster) -> bool:
        node = cluster.number_of(self._key.public_key)
        return node is not None and bool(cluster.coin_keys) and holds_share(cluster, node, share)

    def _store(self) -> None:
        stored = _ApprovedRecord(tuple(map(bytes, self.successors)), tuple(self._shares))
        self._journal.put(keys.APPROVED, stored)
