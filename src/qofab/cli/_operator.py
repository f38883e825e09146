"""What `approve`, `withdraw` and `approvals` share. They work on a running or a stopped node."""

import argparse
from collections import defaultdict

from qofab._epochs.approvals import Approves
from qofab._epochs.approved import Approved
from qofab._epochs.place import Place
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.owner import check_owner
from qofab._kernel.statistics import Approval
from qofab._system.files import load_cluster, load_key
from qofab.bcch._judge import Judge
from qofab.cli import _control
from qofab.cli._changes import short_digest
from qofab.cli._control import State
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, StoreError
from qofab.events import Approve, Withdraw
from qofab.ordering._cuts import Mandate
from qofab.storage import SqliteStore, Store


def add_node(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file, as for `qofab run`")
    parser.add_argument("key", metavar="KEY", help="this node's key file")
    parser.add_argument("--data", metavar="PATH", required=True, help="this node's store")


def carry_out(args: argparse.Namespace, order: Approve | Withdraw | None) -> State:
    cluster, key = load_cluster(args.cluster), load_key(args.key)
    if state := _control.call(args.data, key, order):
        return state
    with SqliteStore(args.data, create=False) as store:
        return _on_a_stopped_node(cluster, key, store, order)


def show(state: State) -> None:
    cluster, stopped = state.cluster, state.standing is None
    print(f"In force: {cluster.fingerprint}, generation {cluster.generation}")
    print(f"This node: {'stopped, so this is what it last heard' if stopped else state.standing}")
    for each in state.approvals:
        name = f"cluster {each.successor.fingerprint}" if each.successor else "not approved here"
        nodes = f"node{'s' * (len(each.nodes) > 1)} {', '.join(map(str, each.nodes))}"
        print(f"Digest {short_digest(each.digest)} ({name})")
        print(f"  approved by {nodes}: {len(each.nodes)} of the {cluster.quorum} needed")
    if not state.approvals:
        print("No successor is approved.")


def _on_a_stopped_node(
    cluster: Cluster, key: NodeKey, store: Store, order: Approve | Withdraw | None
) -> State:
    """It edits the record and runs no replica, which would need the host's `validate`."""
    journal = Journal(store)
    if check_owner(journal, cluster) is None:
        raise StoreError("the store is empty: no node has run on it")
    place, approved = Place(journal, cluster, key), Approved(journal, key, Judge(None, None))
    if isinstance(order, Approve):
        approved.check(order, place.head)
        approved.add(order, place.head)
    elif order is not None:
        _control.check_approved(order.successor, place.head, _heard(journal, place, key, approved))
        mandate = journal.get(keys.MANDATE, Mandate)
        if mandate and mandate.successor == bytes(order.successor):
            raise ConfigError("it is too late to withdraw that cluster: a quorum has approved it")
        approved.remove(order.successor)
    if journal.unwritten:
        journal.load()
        store.write(journal.flush())
    return State(place.head, None, _heard(journal, place, key, approved))


def _heard(journal: Journal, place: Place, key: NodeKey, own: Approved) -> tuple[Approval, ...]:
    me, files = place.head.number_of(key.public_key), {s.digest: s for s in own.successors}
    nodes = defaultdict(set, {digest: set() if me is None else {me} for digest in files})
    for name, approves in journal.scan(keys.APPROVALS, Approves):
        if (node := int.from_bytes(name.removeprefix(keys.APPROVALS))) != me:
            for each in approves.successors:
                nodes[each.digest].add(node)
    return tuple(Approval(d, tuple(sorted(nodes[d])), files.get(d)) for d in sorted(nodes))
