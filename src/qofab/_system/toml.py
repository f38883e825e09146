"""What all kinds of file share: TOML that opens with its format and version.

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

from qofab._base.limits import FILE_BYTES
from qofab._system.disk import FilePath, read
from qofab.errors import ConfigError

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


def head(kind: str, comment: str) -> str:
    return f"# {comment}\n" + lines({"format": f"qofab {kind}", "version": _NEWEST[kind]})


def lines(settings: Mapping[str, int | str | bytes | None]) -> str:
    """One line for each setting that has a value."""
    return "".join(
        f"{name} = {json.dumps(value, default=bytes.hex, ensure_ascii=False)}\n"
        for name, value in settings.items()
        if value is not None
    )


@contextmanager
def document(path: FilePath, kind: str) -> Iterator[Table]:
    """The settings of a file of this kind. Errors raised inside the block name the file."""
    data = read(path, FILE_BYTES)
    with inside(str(path)):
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
def inside(place: str) -> Iterator[None]:
    """Put `place` in front of errors, and take out of them whatever looks like a key."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{place}: {_MAYBE_SECRET.sub('...', str(error))}") from None


def take(table: object, types: Mapping[str, type], optional: Collection[str] = ()) -> Table:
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
