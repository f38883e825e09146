"""Reading files however an editor saved them, and writing files that replace nothing."""

import json
import os
from contextlib import suppress
from typing import TypeAlias

from qofab._base.limits import MIB
from qofab.errors import ConfigError

FilePath: TypeAlias = str | os.PathLike[str]


def read(path: FilePath, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes: UTF-16 and UTF-32 as UTF-8, and no mark."""
    return as_utf8(read_bytes(path, limit), path)


def read_bytes(path: FilePath, limit: int) -> bytes:
    try:
        with open(_checked(path), "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"cannot read {path}: it is larger than {limit // MIB} MiB")
    return data


def as_utf8(data: bytes, path: FilePath) -> bytes:
    encoding = json.detect_encoding(data)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        return data.decode(encoding, errors).encode(errors=errors)
    except UnicodeDecodeError as error:
        raise ConfigError(
            f"cannot read {path}: it starts as {encoding.upper()} text, but byte {error.start} is "
            "not valid in that encoding; save it as UTF-8"
        ) from None


def create(path: FilePath, text: str, mode: int = 0o666) -> None:
    """Write a new file durably, with `mode` from its first moment. A failure leaves no file."""
    try:
        descriptor = os.open(_checked(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with open(descriptor, "wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(descriptor)
            sync_folder(os.path.dirname(path) or os.curdir)
        except BaseException:
            os.unlink(path)
            raise
    except FileExistsError:
        raise ConfigError(f"{path} already exists, and qofab never overwrites a file") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


def sync_folder(folder: FilePath) -> None:
    with suppress(OSError):  # Not every system can, and the file itself is written.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _checked(path: FilePath) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise ConfigError(f"the path must be a str or a Path, not {type(path).__name__}")
    if "\0" in os.fsdecode(path):
        raise ConfigError("the path holds a NUL character")
    return path
