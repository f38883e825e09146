"""A Bloom filter of fixed size over 64-bit hashes, saved a slice at a time.

Each save holds one slice, in rotation, and the hashes that were just added. So the last `_SLICES`
saves hold every slice and every hash that any of those slices lacks, however long the history.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qofab.storage._tables import Database, Table

Hashes: TypeAlias = NDArray[np.uint64]

WORD = np.dtype("<u8")
_WORD_BITS = 22
_SLICES = 32
_SLICE_WORDS = 2**_WORD_BITS // _SLICES

_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
_TWO_BITS = np.bitwise_or.outer(_BITS, _BITS).ravel()


class Filter:
    """A hash sets up to four bits of one word, so that a test touches memory once."""

    def __init__(self, database: Database, first_row: int, saves: int) -> None:
        self._first_row = first_row
        self._table: Table[int] = Table(database, "filter")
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
