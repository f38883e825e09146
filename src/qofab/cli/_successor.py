"""`qofab successor`: the next cluster file, from the one in force and what is to change.

The same file and flags give the same successor, so each operator can write it alone. That does not
hold when a coin is dealt.
"""

import argparse
from pathlib import Path
from typing import Any

import attrs

from qofab._base.parameters import RULES
from qofab._membership.successor import check_successor
from qofab._system.files import load_cluster, load_member, save_cluster, save_coin_share
from qofab._system.keygen import deal_coin
from qofab.cli import _options
from qofab.cli._changes import report
from qofab.cli._setup import all_or_nothing
from qofab.cluster import Cluster, Limits, Member
from qofab.errors import ConfigError

_NUMBERS = ("f", "kappa", "validate_version")
_OPTIONAL = ("epoch_heights", "remember_epochs")
_PARAMETERS = (*_NUMBERS, *_OPTIONAL, "rule", "consensus", "timestamps")


def configure(parser: argparse.ArgumentParser) -> None:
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
        parameters.add_argument("--" + name.replace("_", "-"), type=int, metavar="N")
    for name in _OPTIONAL:
        parameters.add_argument("--" + name.replace("_", "-"), type=_or_none, metavar="N|none")
    parameters.add_argument("--rule", choices=RULES)
    parameters.add_argument("--consensus", choices=_options.OWN_PROTOCOLS)
    parameters.add_argument("--timestamps", action=argparse.BooleanOptionalAction)


def execute(args: argparse.Namespace) -> int:
    current = load_cluster(args.cluster)
    changes = _given(args, *_PARAMETERS)
    changes["limits"] = attrs.evolve(current.limits, **_given(args, *attrs.fields_dict(Limits)))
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
    report(current, successor)
    if shares:
        print(f"Wrote {coin_files[0]} and one for each other node, by its new number.")
        print("Each is a secret: give it to its own operator only, for --coin-share.")
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def _or_none(text: str) -> int | None:
    try:
        return None if text.lower() == "none" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or none, not {text!r}") from None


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
    if (node := _number(current, load_member(name))) is None:
        raise ConfigError(f"{name} is not a member of cluster {current.fingerprint}")
    return node


def _newcomer(current: Cluster, path: str) -> Member:
    member = load_member(path)
    if (node := _number(current, member)) is not None:
        raise ConfigError(
            f"{path} has the key of node {node}. A newcomer needs a new key, from `qofab keygen`, "
            "and so does a node that has lost its store"
        )
    return member


def _number(cluster: Cluster, member: Member) -> int | None:
    keys = [each.public_key for each in cluster.members]
    return keys.index(member.public_key) if member.public_key in keys else None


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
