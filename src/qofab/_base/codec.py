"""Frozen attrs classes as msgpack arrays, read back strictly by their annotations.

The reader asks for what the type says must come next and refuses anything else before it is
built. So input cannot choose its own nesting, types or array sizes, and decoding allocates in
proportion to the bytes that are really there.

Fields may be `int` (unsigned, below 2**64), `bool`, `bytes`, `Digest`, `Signature`, another
attrs class, `tuple[X, ...]` or `X | None`.
"""

import typing
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import Annotated, Any, TypeAlias, TypeVar

import attrs
import msgpack

from qofab._base.limits import MAX_ITEMS

T = TypeVar("T")

Digest: TypeAlias = Annotated[bytes, 32]
Signature: TypeAlias = Annotated[bytes, 64]

_Reader: TypeAlias = Callable[[Any, bytes], Any]

_NIL = 0xC0
_FIRST_BYTES = {
    int: frozenset([*range(0x80), 0xCC, 0xCD, 0xCE, 0xCF]),
    bool: frozenset([0xC2, 0xC3]),
    bytes: frozenset([0xC4, 0xC5, 0xC6]),
}


class MalformedError(Exception):
    """The bytes are not an encoding of the type that was asked for."""


def encode(value: object) -> bytes:
    data: bytes = msgpack.Packer(default=_as_array, buf_size=1024).pack(value)
    return data


def decode(kind: type[T], data: bytes) -> T:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data) or 1, max_array_len=MAX_ITEMS)
    unpacker.feed(data)
    try:
        value: T = _reader(typing.cast(Any, kind))(unpacker, data)
    except (IndexError, ValueError, msgpack.UnpackException) as error:
        raise MalformedError from error
    if unpacker.tell() != len(data):
        raise MalformedError
    return value


def _as_array(value: Any) -> object:
    return _fields_of(value.__class__)(value)


@cache
def _fields_of(kind: Any) -> Callable[[Any], tuple[object, ...]]:
    names = list(attrs.fields_dict(kind))
    get = attrgetter(*names)
    return get if len(names) > 1 else lambda value: (get(value),)


@cache
def _reader(kind: Any) -> _Reader:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind in _FIRST_BYTES:
        return _scalar(_FIRST_BYTES[kind])
    if origin is Annotated:
        return _sized(arguments[1])
    if origin is tuple:
        return _sequence(_reader(arguments[0]))
    if type(None) in arguments:
        return _optional(_reader(arguments[0]))
    hints = typing.get_type_hints(kind, include_extras=True)
    return _record(kind, [_reader(hints[field.name]) for field in attrs.fields(kind)])


def _scalar(first_bytes: frozenset[int]) -> _Reader:
    def read(unpacker: Any, data: bytes) -> Any:
        if data[unpacker.tell()] not in first_bytes:
            raise MalformedError
        return unpacker.unpack()

    return read


def _sized(size: int) -> _Reader:
    header = bytes([0xC4, size])

    def read(unpacker: Any, data: bytes) -> Any:
        if not data.startswith(header, unpacker.tell()):
            raise MalformedError
        return unpacker.unpack()

    return read


def _sequence(item: _Reader) -> _Reader:
    def read(unpacker: Any, data: bytes) -> Any:
        count = unpacker.read_array_header()
        if count > MAX_ITEMS:
            raise MalformedError
        return tuple([item(unpacker, data) for _ in range(count)])

    return read


def _optional(present: _Reader) -> _Reader:
    def read(unpacker: Any, data: bytes) -> Any:
        return unpacker.unpack() if data[unpacker.tell()] == _NIL else present(unpacker, data)

    return read


def _record(kind: Any, fields: list[_Reader]) -> _Reader:
    def read(unpacker: Any, data: bytes) -> Any:
        if unpacker.read_array_header() != len(fields):
            raise MalformedError
        return kind(*[field(unpacker, data) for field in fields])

    return read
