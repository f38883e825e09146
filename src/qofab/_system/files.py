"""Cluster, key, member and coin files: TOML that opens with its format and version.

Every function raises `ConfigError` with the file's name and the cause. None overwrites a file.
Reading is strict about meaning and lenient about spelling. No error quotes anything that could be
a secret, whichever file it was pasted into.
"""

import difflib
import json
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import attrs

from qofab._base.limits import FILE_BYTES
from qofab._system.disk import FilePath, create, read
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

_NEWEST = {"cluster": 2, "key": 1, "member": 1, "coin": 1}
"""The version in which each kind of file is written. Earlier ones are read too."""

Table: TypeAlias = dict[str, Any]

_KINDS = {f"qofab {kind}": kind for kind in _NEWEST}
_MAYBE_SECRET = re.compile(r"(?:[0-9A-Fa-f][ _-]?){12,}")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_TYPES = {
    int: "a whole number without quotes",
    bool: "true or false, without quotes",
    str: "text in quotes",
    bytes: "an even number of hex digits in quotes",
    dict: "a [section]",
    list: "a run of [[sections]]",
}


def save_cluster(cluster: Cluster, path: FilePath) -> None:
    """Write a new cluster file. It holds no secret."""
    _check_type(cluster, Cluster)
    comment = "Public. All but the addresses must be the same on every node."
    parts = [
        _head("cluster", comment),
        _lines(_pick(cluster, _PARAMETERS) | cluster._options),
        "[limits]\n" + _lines(_pick(cluster.limits, _LIMITS)),
    ]
    for node, member in enumerate(cluster.members):
        coin = {"coin_key": cluster.coin_keys[node] if cluster.coin_keys else None}
        parts.append(f"[[member]]  # node {node}\n" + _lines(_pick(member, _MEMBER) | coin))
    create(path, "\n".join(parts))


def load_cluster(path: FilePath) -> Cluster:
    """Read a cluster file."""
    with _document(path, "cluster") as table:
        settings = _take(table, _PARAMETERS | _OPTIONS | {"limits": dict, "member": list}, _OPTIONS)
        with _inside("[limits]"):
            limits = Limits(**_take(settings.pop("limits"), _LIMITS))
        members, coin_keys = [], []
        for node, entry in enumerate(settings.pop("member")):
            with _inside(f"[[member]] of node {node}"):
                fields = _take(entry, _MEMBER | {"coin_key": bytes}, ("address", "coin_key"))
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
    create(path, _head("key", comment) + _lines(_pick(key, _KEY)), 0o600)


def load_key(path: FilePath) -> NodeKey:
    """Read a key file."""
    with _document(path, "key") as table:
        return NodeKey(**_take(table, _KEY, ("coin_share",)))


def save_member(member: Member, path: FilePath) -> None:
    """Write a new member file, for the other operators. It holds no secret."""
    _check_type(member, Member)
    comment = "Public. Give this file to the other operators."
    create(path, _head("member", comment) + _lines(_pick(member, _MEMBER)))


def load_member(path: FilePath) -> Member:
    """Read a member file."""
    with _document(path, "member") as table:
        return Member(**_take(table, _MEMBER, ("address",)))


def save_coin_share(share: bytes, path: FilePath) -> None:
    comment = "Secret. One node's share of a successor's coin."
    create(path, _head("coin", comment) + _lines({"coin_share": share}), 0o600)


def load_coin_share(path: FilePath) -> bytes:
    with _document(path, "coin") as table:
        share: bytes = _take(table, {"coin_share": bytes})["coin_share"]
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


def _head(kind: str, comment: str) -> str:
    return f"# {comment}\n" + _lines({"format": f"qofab {kind}", "version": _NEWEST[kind]})


def _lines(settings: Mapping[str, int | str | bytes | None]) -> str:
    """One line for each setting that has a value."""
    return "".join(
        f"{name} = {json.dumps(value, default=bytes.hex, ensure_ascii=False)}\n"
        for name, value in settings.items()
        if value is not None
    )


@contextmanager
def _document(path: FilePath, kind: str) -> Iterator[Table]:
    """The settings of a file of this kind. Errors raised inside the block name the file."""
    data = read(path, FILE_BYTES)
    with _inside(str(path)):
        table = _parse(data, kind)
        name = table.pop("format", None)
        found = _KINDS.get(name.strip().lower()) if isinstance(name, str) else None
        if found is None:
            fault = "is missing" if name is None else "has another value"
            raise ConfigError(f'not a {kind} file: the setting format = "qofab {kind}" {fault}')
        if found != kind:
            raise ConfigError(f"this is a {found} file, but a {kind} file is needed here")
        if "version" not in table:
            raise ConfigError("the setting version is missing")
        version = table.pop("version")
        if type(version) is not int or version < 1:
            raise ConfigError("the setting version must be a whole number from 1, without quotes")
        if version > _NEWEST[kind]:
            raise ConfigError(
                f"its format version {version} is newer than version {_NEWEST[kind]}, "
                "which this qofab reads: upgrade qofab"
            )
        yield table


@contextmanager
def _inside(place: str) -> Iterator[None]:
    """Put `place` in front of errors, and take out of them whatever looks like a key."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{place}: {_MAYBE_SECRET.sub('...', str(error))}") from None


def _take(table: object, types: Mapping[str, type], optional: Collection[str] = ()) -> Table:
    """The values of a table that must hold exactly the settings in `types`."""
    if not isinstance(table, dict):
        raise ConfigError("it must be a section of settings")
    for name in table:
        if name not in types:
            close = difflib.get_close_matches(name.lower(), types, n=1)
            hint = f"did you mean {close[0]}?" if close else f"those here are {', '.join(types)}"
            raise ConfigError(f"unknown setting {name[:40]!r}; {hint}")
    for name in types:
        if name not in table and name not in optional:
            raise ConfigError(f"the setting {name} is missing")
    return {name: _value(name, value, types[name]) for name, value in table.items()}


def _value(name: str, value: object, wanted: type) -> object:
    if isinstance(value, str):
        value = value.strip()
        if wanted is bytes and re.fullmatch(r"(?:[0-9A-Fa-f]{2}\s*)*", value, re.ASCII):
            value = bytes.fromhex(value)
    if type(value) is not wanted:
        raise ConfigError(f"the setting {name} must be {_TYPES[wanted]}")
    return value


def _parse(data: bytes, kind: str) -> Table:
    # Only a comment can hold bytes of a legacy code page: every value is checked later.
    text = b"\n".join(data.splitlines()).decode(errors="replace")
    # Mail and chat programs, through which these files travel, add both of these.
    text = _CODE_FENCE.sub("", text.replace("\N{NO-BREAK SPACE}", " "))
    if not text.strip():
        raise ConfigError(f"not a {kind} file: it is empty")
    if "\0" in text:
        raise ConfigError(f"not a {kind} file: it holds binary data, not text")
    try:
        return tomllib.loads(text + "\n")
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"not a {kind} file in valid TOML: {error}") from None
