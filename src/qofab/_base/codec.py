"""Frozen attrs classes as msgpack arrays, read back strictly by their annotations.

The reader asks for what the type says must come next and refuses anything else before it is
built. So input cannot choose its own nesting, types or array sizes, and decoding allocates in
proportion to the bytes that are really there.

Fields may be `int` (unsigned, below 2**64), `bool`, `bytes`, `Digest`, `Signature`, another
attrs class, `tuple[X, ...]` or `X | None`.
"""

import typing
from collections.abc import Callable, Iterable
from functools import cache
from itertools import repeat
from operator import attrgetter
from typing import Annotated, Any, TypeAlias, TypeVar

import attrs
import msgpack

from qofab._base.limits import KIB, MAX_ITEMS, MIB

T = TypeVar("T")

Digest: TypeAlias = Annotated[bytes, 32]
Signature: TypeAlias = Annotated[bytes, 64]

_Heads: TypeAlias = dict[int, tuple[Any, int]]
"""A msgpack item begins with a number: its value, or how many bytes or items it has.

For each first byte that is allowed, this gives the number, or else how many more bytes hold it.
"""
_INT: _Heads = {small: (small, 0) for small in range(0x80)}
_INT |= {0xCC: (None, 1), 0xCD: (None, 2), 0xCE: (None, 4), 0xCF: (None, 8)}
_BOOL: _Heads = {0xC2: (False, 0), 0xC3: (True, 0)}
_BYTES: _Heads = {0xC4: (None, 1), 0xC5: (None, 2), 0xC6: (None, 4)}
_ARRAY: _Heads = {0x90 + count: (count, 0) for count in range(16)}
_ARRAY |= {0xDC: (None, 2), 0xDD: (None, 4)}
_NIL: _Heads = {0xC0: (None, 0)}

_idle_packers: list[Any] = []
"""Making a packer, and growing its buffer, cost more than packing. Each call has one to itself."""
_KEPT_BYTES = 4 * MIB
"""A packer's buffer never shrinks, so one that has packed more than this is not kept."""


class MalformedError(Exception):
    """The bytes are not an encoding of the type that was asked for."""


def encode(value: object) -> bytes:
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer(default=_as_array, buf_size=KIB)
    data: bytes = packer.pack(value)
    if len(data) <= _KEPT_BYTES:
        _idle_packers.append(packer)
    return data


def decode(kind: type[T], data: bytes, start: int = 0) -> T:
    """The value that fills `data` from `start` to its end."""
    if type(data) is not bytes:
        data = bytes(memoryview(data))
    value: T
    try:
        (value,), end = _read((_shape_of(kind),), data, start)  # type: ignore[arg-type]
    except (LookupError, ValueError) as error:
        raise MalformedError from error
    if end != len(data):
        raise MalformedError
    return value


def _as_array(value: Any) -> object:
    return _fields_of(value.__class__)(value)


@cache
def _fields_of(kind: Any) -> Callable[[Any], tuple[object, ...]]:
    names = list(attrs.fields_dict(kind))
    get = attrgetter(*names)
    return get if len(names) > 1 else lambda value: (get(value),)


@attrs.frozen
class _Shape:
    """What may stand in one place."""

    heads: _Heads
    kind: Any = None
    """`bytes`, `tuple` or an attrs class. With None, the number in the head is the value."""
    length: int | None = None
    """The number that the head must hold."""
    parts: tuple["_Shape", ...] = ()
    """The fields of a class, or the one shape of a tuple's items."""


@cache
def _shape_of(kind: Any) -> _Shape:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind in (int, bool):
        return _Shape(_INT if kind is int else _BOOL)
    if kind is bytes:
        return _Shape(_BYTES, bytes)
    if origin is Annotated:
        return _Shape({0xC4: _BYTES[0xC4]}, bytes, length=arguments[1])
    if origin is tuple:
        return _Shape(_ARRAY, tuple, parts=(_shape_of(arguments[0]),))
    if type(None) in arguments:
        present = _shape_of(arguments[0])
        return attrs.evolve(present, heads=present.heads | _NIL)
    hints = typing.get_type_hints(kind, include_extras=True)
    fields = tuple(_shape_of(hints[field.name]) for field in attrs.fields(kind))
    return _Shape(_ARRAY, kind, len(fields), fields)


def _read(shapes: Iterable[_Shape], data: bytes, at: int) -> tuple[list[Any], int]:
    """A value for each shape, and where they end. That is beyond the data if it is cut short."""
    values = []
    for shape in shapes:
        number, width = shape.heads[data[at]]
        at += 1
        if width:
            number = data[at] if width == 1 else int.from_bytes(data[at : at + width])
            at += width
        kind = shape.kind
        if kind is None or number is None:
            values.append(number)
        elif shape.length is not None and number != shape.length:
            raise MalformedError
        elif kind is bytes:
            values.append(data[at : at + number])
            at += number
        elif kind is tuple:
            if number > MAX_ITEMS:
                raise MalformedError
            items, at = _read(repeat(shape.parts[0], number), data, at)
            values.append(tuple(items))
        else:
            fields, at = _read(shape.parts, data, at)
            if at > len(data):
                raise MalformedError
            values.append(kind(*fields))
    return values, at
