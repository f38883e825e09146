"""What `approve`, `withdraw` and `approvals` share. They work on a running or a stopped node."""

import argparse

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge
from qofab._kernel.mandate import Mandate
from qofab._kernel.owner import check_owner
from qofab._membership.approvals import stored_approvals
from qofab._membership.approved import Approved
from qofab._membership.place import Place
from qofab._system.files import load_cluster, load_key
from qofab.cli import _control
from qofab.cli._changes import short_digest
from qofab.cli._control import State
from qofab.cluster import Cluster, NodeKey
from qofab.errors import StoreError
from qofab.events import Approve, Withdraw
from qofab.storage import SqliteStore, Store


def add_node(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file, as for `qofab run`")
    parser.add_argument("key", metavar="KEY", help="this node's key file")
    parser.add_argument("--data", metavar="PATH", required=True, help="this node's store")


def carry_out(args: argparse.Namespace, order: Approve | Withdraw | None) -> State:
    cluster, key = load_cluster(args.cluster), load_key(args.key)
    if state := _control.call(args.data, cluster, key, order):
        return state
    with SqliteStore(args.data, create=False) as store:
        return _on_a_stopped_node(cluster, key, store, order)


def show(state: State) -> None:
    cluster, stopped = state.cluster, state.standing is None
    title = "In force" if state.in_force else "Awaited, and not known to be in force"
    print(f"{title}: {cluster.fingerprint}, generation {cluster.generation}")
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
    place = Place(journal, cluster, key)
    approved = Approved(place, Judge(None, None))
    heard = {node: each.digests() for node, each in stored_approvals(journal).items()}
    if isinstance(order, Withdraw):
        _control.check_approved(order.successor, place.head, approved.report(heard))
    if order is not None:
        approved.check(order, journal.get(keys.MANDATE, Mandate))
        if isinstance(order, Approve):
            approved.add(order)
        else:
            approved.remove(order.successor)
        journal.load()
        store.write(journal.flush())
    in_force = place.is_member or bool(place.left_by)
    return State(place.head, in_force, None, approved.report(heard))
