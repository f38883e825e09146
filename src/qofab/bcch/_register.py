"""The undelivered ids that this node lists or holds a body for, each under a small number.

Every id comes by n times, once in each list. It is numbered once, and from then on a batch is an
array of numbers, and a question about all its entries is one lookup in a column.

A delivered id's number is used again. So whoever keeps numbers must drop the delivered ones right
after `remove`, while their columns still read false.

An id that is found here is taken to be undelivered, without a look into the store. So a delivered
id must never be added, not even for its body: it would be delivered again.
"""

from collections.abc import Collection, Sequence
from itertools import compress, repeat

import numpy as np

from qofab._base.ids import ID_SIZE, Flags, IdArray, Ints, as_array, id_array

UNKNOWN = 0
"""The number of every id that is not registered. All its columns are false."""

_FEW = 24
"""So few ids are looked up faster one by one."""


class Register:
    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}
        self._free: Ints = as_array([])
        self._guesses: Ints = np.zeros(1, np.int32)
        """For each slot, the number of the last id that had it. A wrong guess only costs time."""
        # The columns:
        self._used: Flags = np.ones(1, bool)
        self._bytes: IdArray = id_array(bytes(ID_SIZE)).copy()
        self.ids = np.empty(1, object)
        self.sizes: Ints = np.zeros(1, np.int64)
        """Of the body, or 0 if it is not held."""
        self.held: Flags = np.zeros(1, bool)
        self.listed: Flags = np.zeros(1, bool)
        """Whether the id is in this node's receive order."""
        self.certified: Flags = np.zeros(1, bool)
        """Whether it has turned up in a certified batch. Such an id is listed too."""
        self.ever_certified = 0
        """How many ids have done so in this epoch, delivered or not."""

    def __contains__(self, id: bytes) -> bool:
        return id in self._numbers

    def numbers_of(self, ids: Collection[bytes]) -> Ints:
        return as_array(list(map(self._numbers.get, ids, repeat(UNKNOWN))))

    def find(self, ids: IdArray) -> Ints:
        """`numbers_of` for the ids of a batch, most of which never become objects."""
        if len(ids) <= _FEW:
            return self.numbers_of(ids.tolist())
        numbers: Ints = self._guesses.take(self._slots(ids)).astype(np.int64)
        differ = self._bytes.take(numbers).view(np.int64) != ids.view(np.int64)
        # An id is four words. Their flags, read as one integer, are 0 only if all are equal.
        wrong = (differ.view(np.uint32) | (numbers == UNKNOWN)).nonzero()[0]
        if len(wrong):
            numbers[wrong] = self.numbers_of(ids.take(wrong).tolist())
        return numbers

    def where(self, column: Flags, ids: Collection[bytes]) -> list[bytes]:
        return list(compress(ids, column.take(self.numbers_of(ids)).tobytes()))

    def where_not(self, column: Flags, ids: Collection[bytes]) -> list[bytes]:
        return list(compress(ids, (~column.take(self.numbers_of(ids))).tobytes()))

    def ids_of(self, numbers: Ints) -> list[bytes]:
        ids: list[bytes] = self.ids.take(numbers).tolist()
        return ids

    def size_of(self, numbers: Ints) -> int:
        """The bytes in those of the bodies that are held."""
        sizes = self.sizes.take(numbers)
        return sum(sizes.tolist()) if len(numbers) <= _FEW else int(sizes.sum())

    def joined(self, numbers: Ints) -> bytes:
        return self._bytes.take(numbers).tobytes()

    def add(self, ids: Sequence[bytes]) -> Ints:
        """The numbers of these distinct, undelivered ids. It may replace the columns' arrays."""
        if self._numbers.keys().isdisjoint(ids):
            return self._add_new(ids)
        numbers = self.numbers_of(ids).copy()
        if new := list(compress(ids, (numbers == UNKNOWN).tobytes())):
            numbers[numbers == UNKNOWN] = self._add_new(new)
        return numbers

    def certify(self, numbers: Ints) -> None:
        """A faulty sender may repeat an id in a batch, and it still counts once."""
        before = np.count_nonzero(self.certified)
        self.certified[numbers] = True
        self.ever_certified += int(np.count_nonzero(self.certified) - before)

    def remove(self, ids: Sequence[bytes]) -> None:
        numbers = as_array(list(map(self._numbers.pop, ids)))
        self._guesses[self._slots(self._bytes.take(numbers))] = UNKNOWN
        self.ids[numbers] = None
        for column in (self._used, self.sizes, self.held, self.listed, self.certified):
            column[numbers] = 0

    def _add_new(self, ids: Sequence[bytes]) -> Ints:
        if len(self._free) < len(ids):
            self._make_room(len(self._numbers) + len(ids))
        numbers, self._free = self._free[: len(ids)], self._free[len(ids) :]
        self._numbers.update(zip(ids, numbers.tolist(), strict=True))
        self._used[numbers] = True
        self.ids[numbers] = np.fromiter(ids, object, len(ids))
        self._bytes[numbers] = array = id_array(b"".join(ids))
        self._guesses[self._slots(array)] = numbers
        return numbers

    def _make_room(self, count: int) -> None:
        """Gather the free numbers. A third must be, so that this is not needed again soon."""
        if 3 * count >= 2 * len(self._used):
            size = 1 << (3 * count // 2 + 64).bit_length()
            for name in ("_used", "_bytes", "ids", "sizes", "held", "listed", "certified"):
                old = getattr(self, name)
                setattr(self, name, np.append(old, np.zeros(size - len(old), old.dtype)))
            numbers, self._guesses = self._used.nonzero()[0], np.zeros(8 * size, np.int32)
            self._guesses[self._slots(self._bytes.take(numbers))] = numbers
        self._free = (~self._used).nonzero()[0]

    def _slots(self, ids: IdArray) -> Ints:
        """Each id's place in `_guesses`: the low bits of its first word."""
        return ids.view(np.int64)[::4] & (len(self._guesses) - 1)
