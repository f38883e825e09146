"""Whose store this is: of which cluster, which node and which kind of machine."""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import StoreError

FORMAT = 3
"""The format of the records that this qofab writes. `migration` brings older ones to it."""


@attrs.frozen
class Owner:
    """Every format has these fields, so that an older qofab can tell that a store is too new."""

    format: int
    cluster: bytes
    """A replica's chain, or the identity of a lone machine's cluster."""
    node: int
    """The node's number when it made the store."""


def check_owner(journal: Journal, cluster: Cluster, machine: str = "Replica") -> Owner | None:
    """Refuse the store of another cluster, or of a later qofab. None if the store is new."""
    owner = journal.get(keys.OWNER, Owner)
    if owner and owner.format > FORMAT:
        raise StoreError(
            f"the store's records have format {owner.format}, newer than this qofab's "
            f"{FORMAT}: upgrade qofab"
        )
    if owner and owner.cluster != _bound_to(cluster, machine):
        raise StoreError(
            f"the store belongs to another cluster, {owner.cluster[:16].hex('-', 2)}, "
            f"not to {cluster.fingerprint}"
        )
    return owner


def check_node(journal: Journal, cluster: Cluster, key: NodeKey, machine: str = "Replica") -> None:
    """Refuse the store of another key or another kind of machine. Migrate it first."""
    stored = journal.get(keys.KEY, bytes)
    if stored is not None and stored != key.public_key:
        found, wanted = _node_name(cluster, stored), _node_name(cluster, key.public_key)
        raise StoreError(
            f"the store belongs to {found}, not to {wanted}: a new key needs a new store"
        )
    named = journal.get(keys.MACHINE, bytes)
    if named is not None and named != machine.encode():
        raise StoreError(
            f"the store belongs to a {named.decode(errors='replace')}, not to a {machine}: "
            "give each machine a store of its own"
        )


def claim(journal: Journal, cluster: Cluster, key: NodeKey, machine: str = "Replica") -> None:
    """Make a new store this node's."""
    if check_owner(journal, cluster, machine):
        return
    journal.put(keys.OWNER, Owner(FORMAT, _bound_to(cluster, machine), cluster.index(key)))
    journal.put(keys.KEY, key.public_key)
    journal.put(keys.MACHINE, machine.encode())


def _bound_to(cluster: Cluster, machine: str) -> bytes:
    """Only a replica follows its cluster through changes."""
    return cluster.chain if machine == "Replica" else cluster.identity


def _node_name(cluster: Cluster, public_key: bytes) -> str:
    number = cluster.number_of(public_key)
    return f"the key {public_key.hex()[:16]}..." if number is None else f"node {number}"
