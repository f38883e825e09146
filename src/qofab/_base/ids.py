"""A payload's id is its SHA-256. Ids are stored and sent joined end to end."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import count
from struct import Struct
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

ID_SIZE = 32
_ID = np.dtype((np.void, ID_SIZE))

IdArray: TypeAlias = NDArray[np.void]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def ids_of(payloads: Iterable[bytes]) -> list[bytes]:
    return [sha256(payload).digest() for payload in payloads]


def id_array(joined: bytes) -> IdArray:
    """A view of joined ids. It makes no object for any of them, as `split_ids` must."""
    return np.frombuffer(joined, _ID)


def split_ids(joined: bytes) -> list[bytes]:
    ids: list[bytes] = id_array(joined).tolist()
    return ids


def as_array(numbers: Sequence[int]) -> Ints:
    """Faster than `np.array`, which first looks for the best type."""
    return np.frombuffer(Struct(f"{len(numbers)}q").pack(*numbers), np.int64)


def join_arrays(arrays: Sequence[Ints]) -> Ints:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [as_array([])])


class Numbered(NamedTuple):
    """Lists of ids in which a number stands for each: the id with number `i` is `ids[i]`."""

    ids: NDArray[np.object_]
    lists: Sequence[Ints]

    @classmethod
    def of(cls, lists: Sequence[Sequence[bytes]]) -> "Numbered":
        numbers: defaultdict[bytes, int] = defaultdict(count().__next__)
        arrays = [as_array(list(map(numbers.__getitem__, ids))) for ids in lists]
        return cls(np.fromiter(numbers, object, len(numbers)), arrays)

    def spelt(self) -> list[list[bytes]]:
        return [self.ids.take(numbers).tolist() for numbers in self.lists]

    def compact(self) -> "Numbered":
        """The same lists, numbered from 0 without gaps, in order of appearance.

        An id gets its number in the first list that holds it. If it stands there several times,
        each copy writes its place into `new`, and only the copy that reads its own back is kept.
        """
        new, met, total = np.full(len(self.ids), -1), [], 0
        for numbers in self.lists:
            if len(first := numbers[new.take(numbers) < 0]):
                new[first] = places = np.arange(total, total + len(first))
                met.append(first := first[new.take(first) == places])
                new[first], total = places[: len(first)], total + len(first)
        return Numbered(self.ids.take(join_arrays(met)), [new.take(ids) for ids in self.lists])
