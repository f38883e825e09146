"""What both rules share: the pending lists, and those as a matrix, to count votes in bulk.

Ids are numbered in order of first appearance, never by hash. An id that a list lacks gets a
position after all real ones, which makes a vote a single comparison.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import count, repeat

import numpy as np

from qofab._base.ids import Ints, Numbered, as_array


class Table:
    """For one step, `positions[j, i]` is the place of `ids[i]` in list `j`, or `missing`.

    Places count from 1 and stay at least 2 short of `missing`, so that adding or taking 1 is safe.
    """

    def __init__(self, pending: Numbered, entries: Numbered) -> None:
        """Each list is its pending ids and then its new entries, without repeats."""
        old, new = pending.compact(), entries.compact()
        self._numbers = dict(zip(old.ids.tolist(), count()))
        numbers = self.numbers_of(new.ids.tolist()).copy()
        unknown = (numbers < 0).nonzero()[0]
        self.ids = np.concatenate((old.ids, new.ids.take(unknown)))
        numbers[unknown] = np.arange(len(old.ids), len(self.ids))
        self._lists: list[Ints] = [
            np.concatenate((kept, numbers.take(added)))
            for kept, added in zip(old.lists, new.lists, strict=True)
        ]
        self._place()
        if np.count_nonzero(self.positions != self.missing) < sum(map(len, self._lists)):
            self._lists = [
                ids[np.sort(np.unique(ids, return_index=True)[1])] for ids in self._lists
            ]
            self._place()

    def numbers_of(self, ids: Sequence[bytes]) -> Ints:
        """Of ids that were pending before this step. Any other has -1."""
        return as_array(list(map(self._numbers.get, ids, repeat(-1))))

    def ids_of(self, numbers: Ints) -> list[bytes]:
        ids: list[bytes] = self.ids.take(numbers).tolist()
        return ids

    def without(self, delivered: Ints) -> Numbered:
        pending = np.ones(len(self.ids), bool)
        pending[delivered] = False
        return Numbered(self.ids, [ids[pending.take(ids)] for ids in self._lists])

    def _place(self) -> None:
        self.missing = max(map(len, self._lists)) + 2
        narrowest = np.min_scalar_type(self.missing)
        self.positions: Ints = np.full((len(self._lists), len(self.ids)), self.missing, narrowest)
        places = np.arange(1, self.missing, dtype=narrowest)
        for row, numbers in zip(self.positions, self._lists, strict=True):
            row[numbers] = places[: len(numbers)]


class Rule(ABC):
    """Holds the pending ids. Remembering the delivered ones is left to the caller."""

    def __init__(
        self, n: int, f: int, kappa: int, lists: Sequence[Sequence[bytes]], owed: list[bytes]
    ) -> None:
        self._n, self._f, self._kappa = n, f, kappa
        self._pending = Numbered.of(lists)
        self._owed = owed

    @abstractmethod
    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        """Append each list's new entries; return the ids now delivered and the fair sets' ends.

        No entry may be an id that an earlier step delivered. Repeats within a list are dropped.
        """

    def lists(self) -> list[list[bytes]]:
        """Each list's pending ids. The rule never changes the result, and nor may the caller."""
        return self._pending.spelt()

    def owed(self) -> list[bytes]:
        """The pending ids that the open fair set still waits for, sorted."""
        return self._owed
