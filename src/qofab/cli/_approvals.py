"""`qofab approve`, `withdraw` and `approvals`. They work on a running or a stopped node."""

import argparse
from pathlib import Path

from qofab._driver import control
from qofab._driver.control import State
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge
from qofab._kernel.mandate import Mandate
from qofab._kernel.owner import check_owner
from qofab._membership.approvals import stored_approvals
from qofab._membership.approved import Approved
from qofab._membership.place import Place
from qofab._system.files import load_cluster, load_coin_share, load_key, save_cluster
from qofab.cli import _options
from qofab.cli._successor import short_digest
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, StoreError
from qofab.events import Approve, Withdraw
from qofab.storage import SqliteStore, Store
from qofab.transports._tls import check_certificate


def configure_approve(parser: argparse.ArgumentParser) -> None:
    _options.add_node(parser)
    parser.add_argument("successor", metavar="NEXT", help="the file of the successor")
    parser.add_argument("--coin-share", metavar="FILE", help="this node's share of a new coin")


def execute_approve(args: argparse.Namespace) -> int:
    successor = load_cluster(args.successor)
    for node, member in enumerate(successor.members):
        check_certificate(node, member)
    share = None if args.coin_share is None else load_coin_share(args.coin_share)
    state = _carry_out(args, Approve(successor, coin_share=share))
    if successor == state.cluster and not state.in_force:
        print("This node is no member yet. A quorum of the present members must approve.")
    elif successor.generation <= state.cluster.generation:
        print(f"Cluster {successor.fingerprint} has taken effect.")
    elif state.standing is None:
        print(f"Approved {successor.fingerprint}. That counts once this node runs again.")
    else:
        print(f"Approved {successor.fingerprint}.")
    _show(state)
    return 0


def configure_withdraw(parser: argparse.ArgumentParser) -> None:
    _options.add_node(parser)
    parser.add_argument("successor", metavar="NEXT", help="the file that was approved")


def execute_withdraw(args: argparse.Namespace) -> int:
    successor = load_cluster(args.successor)
    state = _carry_out(args, Withdraw(successor))
    when = "once this node runs again" if state.standing is None else "now"
    print(f"Withdrew {successor.fingerprint}. The other nodes are told {when}.")
    print("An approval that was sent cannot be recalled from a node that has kept it.")
    _show(state)
    return 0


def configure_approvals(parser: argparse.ArgumentParser) -> None:
    _options.add_node(parser)
    parser.add_argument(
        "--save", metavar="FILE", type=Path, help="write the cluster in force to this new file"
    )


def execute_approvals(args: argparse.Namespace) -> int:
    state = _carry_out(args, None)
    _show(state)
    if args.save is not None:
        if not state.in_force:
            raise ConfigError("this node does not know the cluster in force yet: ask a member")
        save_cluster(state.cluster, args.save)
        print(f"Wrote {args.save}")
    return 0


def _carry_out(args: argparse.Namespace, order: Approve | Withdraw | None) -> State:
    cluster, key = load_cluster(args.cluster), load_key(args.key)
    if state := control.call(_options.store_path(args), cluster, key, order):
        return state
    with SqliteStore(_options.store_path(args), create=False) as store:
        return _on_a_stopped_node(cluster, key, store, order)


def _show(state: State) -> None:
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
        control.check_approved(order.successor, place.head, approved.report(heard))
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
