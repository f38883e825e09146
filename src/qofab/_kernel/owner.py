"""Whose store this is, and the format of its records."""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import StoreError

RECORDS_VERSION = 2
"""A store keeps version 1, which older releases read, until an epoch ends in it."""
_WRITTEN_BY = {
    keys.RELEASES: ["Bcch"],
    keys.STATUS: ["Replica"],
    keys.LEDGER: ["Replica"],
    keys.LANE: ["Bcch", "Replica"],
    keys.DECIDED: ["Vbc", "Replica"],
}


@attrs.frozen
class Owner:
    version: int
    cluster: bytes
    node: int


def check_owner(journal: Journal, cluster: Cluster, node: int | None = None) -> Owner | None:
    """Whose store this is, unless it is new. Refuses one that `cluster`, or `node`, cannot use.

    Without a node, any cluster of the store's chain will do.
    """
    owner = journal.get(keys.OWNER, Owner)
    if owner and owner.version > RECORDS_VERSION:
        raise StoreError(
            f"the store's records have format {owner.version}, newer than this qofab's "
            f"{RECORDS_VERSION}: upgrade qofab"
        )
    if owner and owner.cluster != (cluster.chain if node is None else cluster.identity):
        raise StoreError(
            f"the store belongs to another cluster, {owner.cluster[:16].hex('-', 2)}, "
            f"not to {cluster.fingerprint}"
        )
    if owner and node not in (None, owner.node):
        raise StoreError(f"the store belongs to node {owner.node}, not to node {node}")
    return owner


def check_key(journal: Journal, first: Cluster | None, key: NodeKey) -> None:
    """A store names its node by its key, or else by its number in the chain's first cluster."""
    owner, public_key = journal.get(keys.OWNER, Owner), journal.get(keys.KEY, bytes)
    if public_key not in (None, key.public_key):
        raise StoreError(
            f"the store belongs to the key {(public_key or b'').hex()[:16]}..., not to "
            f"{key.public_key.hex()[:16]}...: a new key needs a new store"
        )
    if owner and first and not public_key:
        node = first.number_of(key.public_key)
        if node != owner.node:
            other = "a newcomer, which needs a new store" if node is None else f"node {node}"
            raise StoreError(f"the store belongs to node {owner.node}, not to {other}")


def mark_epochs(journal: Journal, cluster: Cluster, key: NodeKey) -> None:
    """From now on a release that knows no epochs must refuse the store."""
    if journal.get(keys.KEY, bytes) is None:
        owner = journal.require(keys.OWNER, Owner)
        journal.put(keys.OWNER, Owner(RECORDS_VERSION, cluster.chain, owner.node))
        journal.put(keys.KEY, key.public_key)


def check_machine(journal: Journal, machine: str) -> None:
    """A store of format 1 may not name its machine, but its records can rule one out."""
    if named := journal.get(keys.MACHINE, bytes):
        if named != machine.encode():
            raise wrong_machine(named.decode(errors="replace"), machine)
        return
    for prefix, writers in _WRITTEN_BY.items():
        if machine not in writers and any(journal.store.scan(prefix)):
            raise wrong_machine(" or a ".join(writers), machine)


def wrong_machine(found: str, machine: str) -> StoreError:
    return StoreError(
        f"the store belongs to a {found}, not to a {machine}: give each machine a store of its own"
    )


def claim(
    journal: Journal, cluster: Cluster, node: int, machine: str, *, any_epoch: bool = False
) -> bool:
    """Whether the store was new."""
    is_new = check_owner(journal, cluster, None if any_epoch else node) is None
    if is_new:
        journal.put(keys.OWNER, Owner(1, cluster.identity, node))
        journal.put(keys.MACHINE, machine.encode())
    return is_new
