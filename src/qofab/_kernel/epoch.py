"""What is fixed while a node's parts live: the cluster, the node's place in it, its settings."""

import attrs

from qofab._base.settings import Settings
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError


@attrs.frozen
class Epoch:
    cluster: Cluster
    key: NodeKey
    me: int
    peers: tuple[int, ...]
    settings: Settings
    after_height: int = 0
    after_round: int = 0
    """The height and the round with which the epoch before ended."""

    @classmethod
    def of(cls, cluster: Cluster, key: NodeKey, settings: Settings | None) -> "Epoch":
        if not isinstance(cluster, Cluster):
            raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
        if not isinstance(settings, Settings | None):
            raise UsageError(f"settings must be a Settings object, not {type(settings).__name__}")
        me = cluster.index(key)
        peers = tuple(node for node in range(cluster.n) if node != me)
        return cls(cluster, key, me, peers, settings or Settings())
