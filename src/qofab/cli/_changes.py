"""The commands that change a cluster: successor, diff, approve, withdraw and approvals.

The same file and flags give the same successor, so each operator can write it alone. That does not
hold when a coin is dealt. The commands on approvals work on a running or a stopped node.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from qofab._base.parameters import RULES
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
from qofab._membership.successor import check_successor
from qofab._system.files import (
    load_cluster,
    load_coin_share,
    load_key,
    load_member,
    save_cluster,
    save_coin_share,
)
from qofab._system.keygen import deal_coin
from qofab.cli import _options
from qofab.cli._setup import all_or_nothing
from qofab.cluster import Cluster, Limits, Member, NodeKey
from qofab.errors import ConfigError, StoreError
from qofab.events import Approve, Withdraw
from qofab.storage import SqliteStore, Store
from qofab.transports._tls import check_certificate

_NUMBERS = ("f", "kappa", "validate_version")
_OPTIONAL = ("epoch_heights", "remember_epochs")
_PARAMETERS = (*_NUMBERS, *_OPTIONAL, "rule", "consensus", "timestamps")
_SHOWN_APART = ("members", "limits", "coin_keys", "generation", "origin", "parent", "epoch")


def configure_successor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the file of the cluster in force")
    parser.add_argument("successor", metavar="NEXT", type=Path, help="the new cluster file")
    members = parser.add_argument_group(
        "members", "Each may be repeated. NODE is a number in CLUSTER, or that node's member file."
    )
    for flag, metavar, help in [
        ("--add", ("MEMBER",), "a newcomer's member file"),
        ("--remove", ("NODE",), "a node that leaves"),
        ("--replace", ("NODE", "MEMBER"), "a new key in a node's place"),
        ("--move", ("NODE", "HOST:PORT"), "a node's new address"),
    ]:
        members.add_argument(
            flag, metavar=metavar, nargs=len(metavar), action="append", default=[], help=help
        )
    parameters = parser.add_argument_group(
        "parameters",
        "Each stays as it is unless it is given. If f was the largest for n, it stays so.",
        argument_default=argparse.SUPPRESS,
    )
    for name in (*_NUMBERS, *attrs.fields_dict(Limits)):
        parameters.add_argument(_options.flag(name), type=int, metavar="N")
    for name in _OPTIONAL:
        parameters.add_argument(_options.flag(name), type=_options.number_or_none, metavar="N|none")
    parameters.add_argument("--rule", choices=RULES)
    parameters.add_argument("--consensus", choices=_options.OWN_PROTOCOLS)
    parameters.add_argument("--timestamps", action=argparse.BooleanOptionalAction)


def execute_successor(args: argparse.Namespace) -> int:
    current = load_cluster(args.cluster)
    changes = _given(args, *_PARAMETERS)
    limits = current._limits_under(changes.get("rule", current.rule))
    changes["limits"] = attrs.evolve(limits, **_given(args, *attrs.fields_dict(Limits)))
    changes["members"] = _members(args, current)
    successor, shares = _with_coin(current, changes)
    check_successor(current, successor)
    stem = str(args.successor).removesuffix(".toml")
    coin_files = [Path(f"{stem}.node{node}.coin") for node in range(len(shares))]
    with all_or_nothing() as undo:
        for share, path in zip(shares, coin_files, strict=True):
            save_coin_share(share, path)
            undo.callback(path.unlink)
        save_cluster(successor, args.successor)
    print(f"Wrote {args.successor}")
    _report(current, successor)
    if shares:
        print(f"Wrote {coin_files[0]} and one for each other node, by its new number.")
        print("Each is a secret: give it to its own operator only, for --coin-share.")
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def _members(args: argparse.Namespace, current: Cluster) -> list[Member]:
    """Those who stay keep their order. Newcomers follow, in the order of their public keys."""
    edits: dict[int, Member | None] = {}
    for flag in ("remove", "replace", "move"):
        for name, *values in getattr(args, flag):
            if (node := _node(current, name)) in edits:
                raise ConfigError(f"node {node} is named twice: remove, replace or move it once")
            if flag == "move":
                edits[node] = attrs.evolve(current.members[node], address=values[0])
            else:
                edits[node] = _newcomer(current, values[0]) if values else None
    staying = [edits.get(node, member) for node, member in enumerate(current.members)]
    added = [_newcomer(current, path) for (path,) in args.add]
    return [*filter(None, staying), *sorted(added, key=lambda member: member.public_key)]


def _node(current: Cluster, name: str) -> int:
    if name.isascii() and name.removeprefix("-").isdigit():
        if name not in map(str, range(current.n)):
            raise ConfigError(f"there is no node {name}: the numbers are 0 to {current.n - 1}")
        return int(name)
    if (node := current.number_of(load_member(name).public_key)) is None:
        raise ConfigError(f"{name} is not a member of cluster {current.fingerprint}")
    return node


def _newcomer(current: Cluster, path: str) -> Member:
    member = load_member(path)
    if (node := current.number_of(member.public_key)) is not None:
        raise ConfigError(
            f"{path} has the key of node {node}. A newcomer needs a new key, from `qofab keygen`, "
            "and so does a node that has lost its store"
        )
    return member


def _with_coin(current: Cluster, changes: dict[str, Any]) -> tuple[Cluster, list[bytes]]:
    """The successor, and its members' shares if it needs a newly dealt coin."""
    if changes.get("consensus", current.consensus) != "async":
        return current.successor(**changes), []
    draft = current.successor(**changes | {"consensus": "pbft"})
    old, new = ([member.public_key for member in each.members] for each in (current, draft))
    if current.coin_keys and (old, current.f) == (new, draft.f):
        return current.successor(**changes), []
    coin_keys, shares = deal_coin(draft.n, draft.f)
    return current.successor(**changes, coin_keys=coin_keys), shares


def configure_diff(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the file of the cluster in force")
    parser.add_argument("successor", metavar="NEXT", help="the file of its successor")


def execute_diff(args: argparse.Namespace) -> int:
    current, successor = load_cluster(args.cluster), load_cluster(args.successor)
    _report(current, successor)
    check_successor(current, successor)
    return 0


def _report(current: Cluster, successor: Cluster) -> None:
    print(f"From {current.fingerprint} to {successor.fingerprint}:")
    print(*differences(current, successor), sep="\n")
    if successor.f < current.f:
        print(f"Note: it tolerates only {successor.f} faulty nodes, down from {current.f}.")
    print(f"Digest: {_short_digest(successor.digest)}")


def _short_digest(digest: bytes) -> str:
    """What operators compare before they approve. Unlike a fingerprint, it covers addresses."""
    return digest[:16].hex("-", 2)


def differences(old: Cluster, new: Cluster) -> list[str]:
    """Every difference but the place in the chain. Keys are shown whole, to be compared."""
    lines = [*_moves(old, new), *_parameters(old, new)]
    return [f"  {line}" for line in lines or ["no member or parameter differs"]]


def _moves(old: Cluster, new: Cluster) -> Iterator[str]:
    for node, member in enumerate(old.members):
        if new.number_of(member.public_key) is None:
            yield f"leaves: node {node}, {_name(member)}"
    for node, member in enumerate(new.members):
        if (number := old.number_of(member.public_key)) is None:
            yield f"joins: node {node}, {_name(member)}"
            continue
        was = old.members[number]
        if number != node:
            yield f"node {number} becomes node {node}"
        if was.address != member.address:
            yield f"node {number} moves: {_address(was)} -> {_address(member)}"
        if was.curve_key != member.curve_key:
            yield f"node {number} has another curve_key: {member.curve_key.hex()}"
        if was.certificate != member.certificate:
            yield f"node {number} has another certificate"


def _parameters(old: Cluster, new: Cluster) -> Iterator[str]:
    before, after = _values(old), _values(new)
    for name in before:
        if before[name] != after[name]:
            yield f"{name}: {before[name]} -> {after[name]}"
    if new.coin_keys and new.coin_keys != old.coin_keys:
        yield "the coin is newly dealt"


def _values(cluster: Cluster) -> dict[str, object]:
    names = ["n", *(name for name in attrs.fields_dict(Cluster) if name not in _SHOWN_APART)]
    return {name: getattr(cluster, name) for name in names} | attrs.asdict(cluster.limits)


def _name(member: Member) -> str:
    return f"at {_address(member)}, key {member.public_key.hex()}"


def _address(member: Member) -> str:
    return ascii(member.address)[1:-1] if member.address else "no address"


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
        print(f"Digest {_short_digest(each.digest)} ({name})")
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
