"""Brings the records of an older qofab to today's format, whenever a store is opened.

Nothing is written here. The journal shows the rewritten records as if they were stored, and they
go into the machine's first `Persist` together with the new format's number. A crash therefore
leaves the whole old store or the whole new one, and an audit reads an old store without changing
it. Only working state is rewritten, so the cost does not grow with the history.

The classes below are the records as they were. They stay as they are when today's classes change.
"""

from collections.abc import Callable

import attrs

from qofab._base.codec import MalformedError, Signature, decode
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.owner import FORMAT, Owner, check_node, check_owner
from qofab._kernel.signing import Certificate
from qofab.cluster import Cluster, NodeKey
from qofab.errors import FormatError, StoreError


def open_store(journal: Journal, cluster: Cluster, key: NodeKey, machine: str = "Replica") -> None:
    """Migrate a store, and refuse it unless it is new or this node's."""
    migrate(journal, cluster, machine)
    check_node(journal, cluster, key, machine)


def migrate(journal: Journal, cluster: Cluster, machine: str = "Replica") -> None:
    """`cluster` is any of the store's chain, and `machine` is the kind that opens the store."""
    owner = check_owner(journal, cluster, machine)
    if owner is None:
        return
    _name_the_key(journal, cluster, owner)
    if owner.format < FORMAT:
        _name_the_machine(journal, machine)
        if journal.get(keys.MACHINE, bytes) == machine.encode():
            for step in _TO_FORMAT_3:
                step(journal, cluster)
        journal.rewrite(keys.OWNER, attrs.evolve(owner, format=FORMAT))


def _name_the_key(journal: Journal, cluster: Cluster, owner: Owner) -> None:
    """Format 1 names its node by its number in the chain's first cluster.

    A node that slept through a change may not know that cluster. It migrates again once it does.
    """
    if journal.get(keys.KEY, bytes) is not None:
        return
    if cluster.identity != owner.cluster:
        if (first := journal.get(keys.FIRST, bytes)) is None:
            return
        try:
            cluster = Cluster.from_bytes(first, identity=owner.cluster)
        except FormatError as error:
            raise StoreError(f"the store is damaged: {error}") from None
    if owner.node < cluster.n:
        journal.rewrite(keys.KEY, cluster.members[owner.node].public_key)
    else:
        journal.rewrite(keys.KEY, b"")  # It is nobody's key, so every node refuses the store.


@attrs.frozen
class _Decision:
    round: int
    view: int
    proposer: int
    value: bytes
    certificate: Certificate


@attrs.frozen
class _Row:
    signer: int
    clock: tuple[int, ...]
    signature: Signature


@attrs.frozen
class _Matrix:
    rows: tuple[_Row, ...]


_WRITTEN_BY = {
    keys.RELEASES: {"Bcch"},
    keys.STATUS: {"Replica"},
    keys.LEDGER: {"Replica"},
    keys.LANE: {"Bcch", "Replica"},
    keys.DECIDED: {"Vbc", "Replica"},
}


def _name_the_machine(journal: Journal, machine: str) -> None:
    """A store that names no machine goes to the one that opens it, if its records allow that."""
    if journal.get(keys.MACHINE, bytes) is not None:
        return
    possible = {"Bcch", "Vbc", "Replica", machine}
    for prefix, writers in _WRITTEN_BY.items():
        if any(journal.store.scan(prefix)):
            possible &= writers
    if possible >= {"Vbc", "Replica"} and (
        first := journal.get(keys.numbered(keys.DECISION, 1), _Decision)
    ):
        try:
            decode(_Matrix, first.value)
        except MalformedError:  # A replica decides nothing but vector clocks.
            possible = {"Vbc"}
    name = machine if machine in possible else " or a ".join(sorted(possible))
    journal.rewrite(keys.MACHINE, name.encode())


@attrs.frozen
class _Lane:
    first_open: int
    length: int
    entries: int
    tip: bytes
    banned: bool


def _drop_the_ban_flag(journal: Journal, cluster: Cluster) -> None:
    """Format 1 also set it for faults that had no evidence. A ban has a record of its own."""
    for key, lane in list(journal.scan(keys.LANE, _Lane)):
        journal.rewrite(key, attrs.astuple(lane)[:-1])


@attrs.frozen
class _Place:
    entered: int
    left_by: int
    max_frame: int


def _suit_the_new_wire(journal: Journal, cluster: Cluster) -> None:
    """A block now travels with its seeds, and probation follows every start, so it has no mark."""
    if (place := journal.get(keys.PLACE, _Place)) and place.max_frame:
        journal.rewrite(keys.PLACE, attrs.evolve(place, max_frame=place.max_frame + 2**18))
    journal.rewrite(b"s/probation", None)


_TO_FORMAT_3: tuple[Callable[[Journal, Cluster], None], ...] = (
    _drop_the_ban_flag,
    _suit_the_new_wire,
)
"""Each step reads with `journal.get` and `journal.scan`, and writes with `journal.rewrite`."""
