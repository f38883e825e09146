"""The parts of the index of ids that are held in memory: a filter, and the recent ids."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qofab._base.ids import ID_SIZE
from qofab.storage._sqlite.tables import Database, SqlTable

Hashes: TypeAlias = NDArray[np.uint64]

WORD = np.dtype("<u8")
_WORD_BITS = 22
_SLICES = 32
_SLICE_WORDS = 2**_WORD_BITS // _SLICES

_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
_TWO_BITS = np.bitwise_or.outer(_BITS, _BITS).ravel()


class Filter:
    """A Bloom filter of fixed size over 64-bit hashes, saved a slice at a time.

    Each save holds one slice, in rotation, and the hashes that were just added. So the last
    `_SLICES` saves hold every slice and every hash that any of those slices lacks, however long the
    history.
    """

    """A hash sets up to four bits of one word, so that a test touches memory once."""

    def __init__(self, database: Database, first_row: int, saves: int) -> None:
        self._first_row = first_row
        self._table: SqlTable[int] = SqlTable(database, "filter")
        self._saves = saves
        for save in range(max(saves - _SLICES, 0), saves):
            saved = np.frombuffer(self._table.require(first_row + save), WORD)
            self._slice(save)[:] |= saved[:_SLICE_WORDS]
            self._set(saved[_SLICE_WORDS:])

    @cached_property
    def _words(self) -> Hashes:
        """Many generations of a store that forgets never come to need them."""
        return np.zeros(2**_WORD_BITS, WORD)

    def add(self, hashes: Hashes) -> None:
        """Add the hashes, as one more save."""
        self._set(hashes)
        save, row = self._saves, self._first_row + self._saves
        self._table.delete(self._first_row, row - _SLICES)
        self._table.put(row, self._slice(save).tobytes() + hashes.astype(WORD).tobytes())
        self._saves += 1

    def candidates(self, hashes: Hashes) -> NDArray[np.intp]:
        """The positions of the hashes that may have been added."""
        words, masks = _places(hashes)
        return np.flatnonzero(self._words.take(words) & masks == masks)

    def _set(self, hashes: Hashes) -> None:
        """Of the hashes that share a word, one wins a pass. That still beats `bitwise_or.at`."""
        words, masks = _places(hashes)
        while len(words):
            self._words[words] |= masks
            lost = self._words.take(words) & masks != masks
            words, masks = words[lost], masks[lost]

    def _slice(self, save: int) -> Hashes:
        start = save % _SLICES * _SLICE_WORDS
        return self._words[start : start + _SLICE_WORDS]


def _places(hashes: Hashes) -> tuple[NDArray[np.int64], Hashes]:
    """For each hash, its word and its bits in that word."""
    signed = hashes.astype(np.int64)
    masks = _TWO_BITS.take(signed >> 16 & 4095) | _TWO_BITS.take(signed >> 28 & 4095)
    return signed >> (64 - _WORD_BITS) & (2**_WORD_BITS - 1), masks


Rows: TypeAlias = NDArray[np.uint64]
"""An id in each row, as words. In an *entry*, one more word follows: the id's height."""

ID_WORDS = ID_SIZE // WORD.itemsize

_SLOT_BITS = 19


class Recent:
    """The heights of recently delivered ids, in a hash table that is made of arrays.

    A dict would keep an object alive for each id, and wait for memory at each one. Here a whole
    call's ids take each step together.
    """

    """Each slot starts a chain through the entries whose hashes begin with its number.

    Entries are numbered from 1 in the order in which they came, and 0 ends a chain.
    """

    def __init__(self, room: int) -> None:
        """Memory is taken as it is needed, since a store that forgets makes many of these."""
        self._room, self._count = room, 0
        self._entries: Rows = np.empty((0, ID_WORDS + 1), WORD)
        self._next = np.empty(0, np.int32)

    @cached_property
    def _slots(self) -> NDArray[np.int32]:
        return np.zeros(2**_SLOT_BITS, np.int32)

    def __len__(self) -> int:
        return self._count

    @property
    def entries(self) -> Rows:
        return self._entries[1 : 1 + self._count]

    def clear(self) -> None:
        """Keeps the memory, which costs more to get anew than to fill."""
        if self._count:
            self._count = 0
            self._slots.fill(0)

    def add(self, ids: Rows, hashes: Hashes, heights: int | NDArray[np.int64]) -> None:
        start, stop = 1 + self._count, 1 + self._count + len(ids)
        if stop > len(self._next):
            size = max(stop, min(4 * stop, 1 + self._room))
            self._entries = np.resize(self._entries, (size, ID_WORDS + 1))
            self._next = np.resize(self._next, size)
        self._entries[start:stop, :ID_WORDS] = ids
        self._entries[start:stop, ID_WORDS] = heights
        self._count += len(ids)
        slots, numbers = _slots_of(hashes), np.arange(start, stop, dtype=np.int32)
        while len(slots):  # Of the entries that share a slot, one gets it in each pass.
            self._next[numbers] = self._slots.take(slots)
            self._slots[slots] = numbers
            lost = self._slots.take(slots) != numbers
            slots, numbers = slots[lost], numbers[lost]

    def heights(self, ids: Rows, hashes: Hashes) -> NDArray[np.uint64]:
        """The latest height of each id, or 0."""
        heights = np.zeros(len(ids), WORD)
        places, numbers = np.arange(len(ids)), self._slots.take(_slots_of(hashes))
        while len(going := numbers.nonzero()[0]):
            places, numbers = places.take(going), numbers.take(going)
            entries = self._entries.take(numbers, axis=0)
            same = (entries[:, :ID_WORDS] == ids.take(places, axis=0)).all(axis=1)
            heights[places] = np.maximum(heights.take(places), entries[:, ID_WORDS] * same)
            numbers = self._next.take(numbers)
        return heights


def _slots_of(hashes: Hashes) -> NDArray[np.int64]:
    return (hashes >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
