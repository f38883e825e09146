"""Cluster, key, member and coin files. This is outside the core: it opens files.

Every function raises `ConfigError` with the file's name and the cause. None overwrites a file.
"""

import attrs

from qofab._system.disk import FilePath, create
from qofab._system.toml import Table, document, head, inside, lines, take
from qofab.cluster import Cluster, Limits, Member, NodeKey
from qofab.errors import ConfigError

_PARAMETERS = {"n": int, "f": int, "kappa": int, "rule": str, "consensus": str}
_OPTIONS = {
    "timestamps": bool,
    "validate_version": int,
    "epoch_heights": int,
    "remember_epochs": int,
    "block_version": int,
    "generation": int,
    "origin": bytes,
    "parent": bytes,
}
_LIMITS = dict.fromkeys(attrs.fields_dict(Limits), int)
_MEMBER = {"address": str, "public_key": bytes, "curve_key": bytes, "certificate": bytes}
_KEY = {"secret": bytes, "coin_share": bytes}


def save_cluster(cluster: Cluster, path: FilePath) -> None:
    """Write a new cluster file. It holds no secret."""
    _check_type(cluster, Cluster)
    comment = "Public. All but the addresses must be the same on every node."
    parts = [
        head("cluster", comment),
        lines(_pick(cluster, _PARAMETERS) | cluster._options),
        "[limits]\n" + lines(_pick(cluster.limits, _LIMITS)),
    ]
    for node, member in enumerate(cluster.members):
        coin = {"coin_key": cluster.coin_keys[node] if cluster.coin_keys else None}
        parts.append(f"[[member]]  # node {node}\n" + lines(_pick(member, _MEMBER) | coin))
    create(path, "\n".join(parts))


def load_cluster(path: FilePath) -> Cluster:
    """Read a cluster file."""
    with document(path, "cluster") as table:
        settings = take(table, _PARAMETERS | _OPTIONS | {"limits": dict, "member": list}, _OPTIONS)
        with inside("[limits]"):
            limits = Limits(**take(settings.pop("limits"), _LIMITS))
        members, coin_keys = [], []
        for node, entry in enumerate(settings.pop("member")):
            with inside(f"[[member]] of node {node}"):
                fields = take(entry, _MEMBER | {"coin_key": bytes}, ("address", "coin_key"))
                if "coin_key" in fields:
                    coin_keys.append(fields.pop("coin_key"))
                elif settings["consensus"] == "async":
                    raise ConfigError('the setting coin_key is missing; "async" needs a dealer')
                members.append(Member(**fields))
        n = settings.pop("n")
        settings.setdefault("block_version", 1)  # A file without it keeps its identity.
        Cluster(members)  # A duplicate member is named as such, before it upsets the count.
        if n != len(members):
            raise ConfigError(f"n is {n}, but the file has {len(members)} [[member]] sections")
        return Cluster(members, limits=limits, coin_keys=coin_keys, **settings)


def save_key(key: NodeKey, path: FilePath) -> None:
    """Write a new key file, which only its owner can read."""
    _check_type(key, NodeKey)
    comment = "Secret. Whoever reads this file can act as its node."
    create(path, head("key", comment) + lines(_pick(key, _KEY)), 0o600)


def load_key(path: FilePath) -> NodeKey:
    """Read a key file."""
    with document(path, "key") as table:
        return NodeKey(**take(table, _KEY, ("coin_share",)))


def save_member(member: Member, path: FilePath) -> None:
    """Write a new member file, for the other operators. It holds no secret."""
    _check_type(member, Member)
    comment = "Public. Give this file to the other operators."
    create(path, head("member", comment) + lines(_pick(member, _MEMBER)))


def load_member(path: FilePath) -> Member:
    """Read a member file."""
    with document(path, "member") as table:
        return Member(**take(table, _MEMBER, ("address",)))


def save_coin_share(share: bytes, path: FilePath) -> None:
    comment = "Secret. One node's share of a successor's coin."
    create(path, head("coin", comment) + lines({"coin_share": share}), 0o600)


def load_coin_share(path: FilePath) -> bytes:
    with document(path, "coin") as table:
        share: bytes = take(table, {"coin_share": bytes})["coin_share"]
        if len(share) != 32:
            raise ConfigError("the coin share must be 32 bytes")
        return share


def _pick(source: object, names: Table) -> Table:
    return {name: getattr(source, name) for name in names}


def _check_type(value: object, wanted: type) -> None:
    if not isinstance(value, wanted):
        raise ConfigError(
            f"the first argument must be a {wanted.__name__}, not {type(value).__name__}"
        )
