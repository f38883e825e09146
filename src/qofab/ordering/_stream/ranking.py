"""What is fixed for one step of the rule "stream": the ids' ranks and their runs."""

import numpy as np

from qofab._base.ids import Flags, Ints
from qofab.ordering._table import Table

NEIGHBOURS = 16
"""The later runs that a run is compared with. Any further one that could block it has an arc."""


class Ranking:
    """The ids that can matter, by rank, and their runs, by the rank of their first ids.

    A rank is an index into `numbers`. An id in `f` lists or fewer blocks nothing and is left out.
    The first `ready` runs are in `n - f` lists. The walk stops at any of the others, so the order
    among those does not matter.
    """

    def __init__(self, table: Table, n: int, f: int, owed_numbers: Ints) -> None:
        self.missing = missing = table.missing
        ascending = _sort_columns(table.positions)
        kept = (ascending[f] != missing).nonzero()[0]
        late, early = ascending[n - f - 1].take(kept), ascending[f].take(kept)
        positions = table.positions.take(kept, axis=1)
        owed = np.zeros(len(table.ids), bool)
        owed[owed_numbers] = True
        owed = owed.take(kept)

        order = _by_rank(table, kept, late, early)
        self.numbers: Ints = kept.take(order)
        self.ranks: Ints = np.empty_like(order)
        self.ranks[order] = np.arange(len(order))

        # Ids are numbered as they appear, so a run's are neighbours here, unless it grew out of ids
        # that came apart. Such a run counts as several, which is as exact. So does one that is owed
        # in part.
        following = positions + (positions != missing)
        starts = np.ones(len(kept) + 1, bool)
        starts[1:-1] = (following[:, :-1] != positions[:, 1:]).any(axis=0) | (owed[:-1] != owed[1:])

        # By run: its first rank, its slice of `ranks`, and the facts about its first id.
        self.first: Ints = starts.take(order).nonzero()[0]
        self.start: Ints = order.take(self.first)
        bounds = starts.nonzero()[0]
        self.end: Ints = bounds.take(bounds.searchsorted(self.start, "right"))
        self.late: Ints = late.take(self.start)
        self.early: Ints = early.take(self.start)
        self.positions: Ints = positions.take(self.start, axis=1)
        self.owed: Flags = owed.take(self.start)
        self.ready = int(np.count_nonzero(self.late != missing))

    def keep(self, runs: Flags) -> Ints:
        """Forget the other runs. Returns the ranks of these runs' ids, in order."""
        kept = runs.nonzero()[0]
        self.first, self.start, self.end = self.first[kept], self.start[kept], self.end[kept]
        self.late, self.early, self.owed = self.late[kept], self.early[kept], self.owed[kept]
        self.positions = self.positions.take(kept, axis=1)
        self.ready = int(kept.searchsorted(self.ready))
        # The kept runs' slices of `ranks`, end to end: count up, and shift each run to its own.
        lengths = self.end - self.start
        offsets = (self.end - lengths.cumsum()).repeat(lengths)
        return np.sort(self.ranks.take(offsets + np.arange(len(offsets))))


def contested(ranking: Ranking, quorum: int) -> Flags:
    """Which runs need the walk. Where the lists nearly agree, few do.

    Write the runs down by rank, and draw an arc from each to every later one that blocks it, or
    whose ids' ranks mingle with its own. Between two places that no arc crosses, the walk delivers
    exactly the runs that stand there, and ends a fair set. So a run that no arc touches or passes
    over is delivered in its turn, each id as a fair set, and the walk takes the same steps without
    it.

    An arc too many is harmless. It only leaves more runs to the walk.
    """
    runs, positions = np.arange(len(ranking.first)), ranking.positions
    # A blocker's `early` is below the `late` of what it blocks: see `_stream`.
    farthest = np.minimum.accumulate(ranking.early[::-1])[::-1].searchsorted(ranking.late) - 1
    distances = (farthest - runs)[: ranking.ready]
    # `reach` is where each run's longest arc ends. First come the runs whose ranks mingle with it,
    # then those too far away to compare, and then the neighbours that do block it.
    reach = ranking.first.searchsorted(ranking.ranks.take(ranking.end - 1), "right") - 1
    reach = np.maximum(reach, farthest * (farthest - runs > NEIGHBOURS))
    for distance in range(1, min(int(distances.max(initial=0)), NEIGHBOURS) + 1):
        ahead = positions[:, :-distance] < positions[:, distance:]
        blocked = (2 * np.add.reduce(ahead, axis=0, dtype=np.uint16) < quorum).nonzero()[0]
        reach[blocked] = np.maximum(reach.take(blocked), blocked + distance)
    # An arc leaves a run or passes over it, or else comes from the run before or earlier.
    crossed: Flags = np.maximum.accumulate(reach) > runs
    crossed[1:] |= crossed[:-1].copy()
    # The fair set that is open stays so until the last owed run, and the walk stops at `ready`.
    crossed[ranking.ready :] = True
    crossed |= np.logical_or.accumulate(ranking.owed[::-1])[::-1]
    return crossed


def _by_rank(table: Table, numbers: Ints, late: Ints, early: Ints) -> Ints:
    """The indexes that put these ids in order of rank."""
    keys = late.astype(np.int64) << 32 | early
    order: Ints = keys.argsort(kind="stable")
    keys = keys.take(order[: np.count_nonzero(late != table.missing)])
    equal = keys[1:] == keys[:-1]
    if equal.any():
        tied = np.append(equal, False)
        tied[1:] |= equal
        places = tied.nonzero()[0]
        some = order[places]
        ranks = zip(keys[places].tolist(), table.ids_of(numbers[some]), some.tolist(), strict=True)
        order[places] = [index for _, _, index in sorted(ranks)]
    return order


def _sort_columns(matrix: Ints) -> list[Ints]:
    """numpy sorts a column at a time. With many short ones, an insertion sort of all is faster."""
    height, width = matrix.shape
    if width < 20 * height * height:
        return list(np.sort(matrix, axis=0))
    rows = list(matrix)
    for last in range(1, height):
        for j in range(last, 0, -1):
            rows[j - 1], rows[j] = (
                np.minimum(rows[j - 1], rows[j]),
                np.maximum(rows[j - 1], rows[j]),
            )
    return rows
