"""Whose store this is, and the format of its records."""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster
from qofab.errors import StoreError

RECORDS_VERSION = 1


@attrs.frozen
class Owner:
    version: int
    cluster: bytes
    node: int


def check_owner(journal: Journal, cluster: Cluster, node: int | None = None) -> Owner | None:
    """Whose store this is, unless it is new. Refuses one that `cluster`, or `node`, cannot use."""
    owner = journal.get(keys.OWNER, Owner)
    if owner and owner.version != RECORDS_VERSION:
        raise StoreError(
            f"the store's records have format {owner.version}, newer than this qofab's "
            f"{RECORDS_VERSION}: upgrade qofab"
        )
    if owner and owner.cluster != cluster.identity:
        raise StoreError(
            f"the store belongs to another cluster, {owner.cluster[:16].hex('-', 2)}, "
            f"not to {cluster.fingerprint}"
        )
    if owner and node not in (None, owner.node):
        raise StoreError(f"the store belongs to node {owner.node}, not to node {node}")
    return owner


def claim(journal: Journal, cluster: Cluster, node: int) -> None:
    if check_owner(journal, cluster, node) is None:
        journal.put(keys.OWNER, Owner(RECORDS_VERSION, cluster.identity, node))
