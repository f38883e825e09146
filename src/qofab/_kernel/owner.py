"""Whose store this is, and the format of its records."""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster
from qofab.errors import StoreError

RECORDS_VERSION = 1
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


def claim(journal: Journal, cluster: Cluster, node: int, machine: str) -> bool:
    """Whether the store was new."""
    is_new = check_owner(journal, cluster, node) is None
    if is_new:
        journal.put(keys.OWNER, Owner(RECORDS_VERSION, cluster.identity, node))
        journal.put(keys.MACHINE, machine.encode())
    return is_new
