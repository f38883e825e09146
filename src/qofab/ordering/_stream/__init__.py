"""The rule "stream": the paper's promise, from only the edges that the promise can need.

Let `votes(a, b)` count the lists that hold `a` and hold `b` later or not at all. Then `p` *blocks*
`m` if `2 * votes(m, p) < n - f`, and `m` *owes* `p` if `2 * votes(m, p) < n - f - kappa`. The
*rank* of an id, fixed for a step, is its (n - f)-th smallest position, then its (f + 1)-th
smallest, then the id. A step starts with an empty path and repeats:

1. If nothing is pending, stop. If the path is empty, put the lowest-ranked pending id on it.
2. Let `m` be the path's last id. If fewer than `n - f` lists hold it, stop.
3. Take the lowest-ranked pending id that blocks `m`. If it is on the path, take instead the
   lowest-ranked that blocks `m`, is not on the path and is blocked by no id on the path. If there
   is one, append it and repeat.
4. Otherwise take `m` off the path and deliver it. It is owed no longer, and every pending id that
   it owes is. If nothing is owed now, the fair set ends.

If the promise binds `a` before `b`, fewer than `(n - f - kappa) / 2` lists can ever have `b`
first. So should `b` go first it owes `a`, and its fair set stays open until `a` is delivered.

Tests hold the code to the output of this text, written as code word for word. The code is faster:
its walk sees only the runs in doubt, a window at a time.

Let `late` and `early` be the two positions in a rank. An id `m` that can be delivered stands no
later than `late(m)` in `n - f` lists. A blocker `p` comes before it in over half of those, so in
more than `f`, and hence `early(p) < late(m)`. A window that serves the runs up to some rank thus
needs only those whose `early` is within that rank's `late`. The excess is a band as wide as the
correct lists' disagreement, whatever the faulty lists hold.
"""

import numpy as np

from qofab._base.ids import Ints, Numbered, as_array
from qofab.ordering._stream.ranking import Ranking, contested
from qofab.ordering._stream.rows import CACHE_BITS, comparer, pack, unpack
from qofab.ordering._stream.walk import Walk
from qofab.ordering._table import Rule, Table

STRIDE = 256
"""The runs that a window serves beyond the one that it is opened for."""


class StreamRule(Rule):
    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        new = [numbers.tobytes() for numbers in entries.lists if len(numbers)]
        alike = len(new) >= self._n - self._f and new.count(new[0]) == len(new)
        if alike and not any(map(len, self._pending.lists)):
            # No list disagrees, as is usual under a light load, so each id is a fair set.
            ids = list(dict.fromkeys(entries.ids.take(max(entries.lists, key=len)).tolist()))
            return ids, list(range(1, len(ids) + 1))
        table = Table(self._pending, entries)
        delivered, set_ends, owed = self._order(table)
        self._pending, self._owed = table.without(delivered), sorted(table.ids_of(owed))
        return table.ids_of(delivered), set_ends

    def _order(self, table: Table) -> tuple[Ints, list[int], Ints]:
        """The numbers of the ids delivered, the fair sets' ends and the numbers still owed."""
        quorum = self._n - self._f
        ranking = Ranking(table, self._n, self._f, table.numbers_of(self._owed))
        places = ranking.keep(contested(ranking, quorum))
        walked, walked_ends, owed = _walk(ranking, quorum, self._kappa)
        # The walk's ids fill the places of the contested ones. Each of the others keeps its own.
        count = places[len(walked)] if len(walked) < len(places) else len(ranking.ranks)
        order, ends = ranking.numbers.copy(), np.ones(len(ranking.ranks), bool)
        order[places[: len(walked)]] = ranking.numbers.take(as_array(walked))
        ends[places] = False
        ends[places.take(as_array(walked_ends) - 1)] = True
        set_ends = (ends[:count].nonzero()[0] + 1).tolist()
        return order[:count], set_ends, ranking.numbers.take(as_array(owed))


def _walk(ranking: Ranking, quorum: int, kappa: int) -> tuple[list[int], list[int], list[int]]:
    """Return the ranks of the ids delivered, the fair sets' ends and the ranks still owed."""
    ranks, owed, head = ranking.ranks.tolist(), ranking.owed.copy(), ranking.start.copy()
    size_of_all = int((ranking.end - ranking.start).sum())
    pending = np.ones(len(owed), bool)
    path = head[:0]
    delivered: list[int] = []
    set_ends: list[int] = []

    while len(left := pending.nonzero()[0]):
        needed = int(path.max() if len(path) else left[0]) + 1
        if needed > ranking.ready:
            break
        # A window serves at least as many runs as it must hold anyway, so opening it is worthwhile.
        band = np.count_nonzero((ranking.early <= ranking.late[needed - 1]) & pending)
        served = min(ranking.ready, needed + max(STRIDE, int(band)))
        # Owed runs are always in view, since any of them keeps the fair set open. So is the first
        # that is not served, since it may outrank the later ids of one that is.
        in_view = (ranking.early <= ranking.late[served - 1]) & pending | owed
        floor = int(left.searchsorted(served))
        in_view[left[floor : floor + 1]] = True
        ascending = in_view.nonzero()[0]
        runs, size = ascending[::-1].copy(), len(ascending)

        walk = _open(ranking, runs, quorum, kappa, floor=size - floor)
        walk.owed, walk.head = pack(owed.take(runs)), head.take(runs).tolist()
        walk.path = (size - 1 - ascending.searchsorted(path)).tolist()
        walk.ranks, walk.delivered, walk.set_ends = ranks, delivered, set_ends
        # Once much of a wide window is delivered, a narrower one is cheaper.
        share = max(2 * STRIDE, size // 4) * size_of_all // len(pending)
        walk.advance(goal=len(delivered) + share)

        pending[runs], owed[runs] = unpack(walk.pending, size), unpack(walk.owed, size)
        if walk.long:
            head[runs] = walk.head
        path = runs.take(np.array(walk.path, np.intp))
    spans = zip(head[owed].tolist(), ranking.end[owed].tolist(), strict=True)
    return delivered, set_ends, [rank for start, end in spans for rank in ranks[start:end]]


def _open(ranking: Ranking, runs: Ints, quorum: int, kappa: int, floor: int) -> Walk:
    """A walk on which `runs[m]` has the number `m`."""
    size, end = len(runs), ranking.end.take(runs)
    positions = ranking.positions.take(runs, axis=1)
    rows = comparer(positions)
    # By list and run: the list votes for the run against those past `ahead_of`, and those past
    # `not_behind` get no vote against it. Both take in the run itself, so it is never its own
    # blocker and is always in its own shadow.
    ahead_of, not_behind = positions - (positions != ranking.missing), positions - 1
    half = (quorum + 1) // 2
    blockers = rows.behind(ahead_of, half, fewer=True)
    return Walk(
        blockers=blockers,
        owes=rows.behind(ahead_of, (quorum - kappa + 1) // 2, fewer=True) if kappa else blockers,
        # A run has fewer than `half` votes against another if in all other lists it is not ahead.
        blocked=rows.behind(not_behind, len(positions) - half + 1),
        floor=floor,
        pending=(1 << size) - 1,
        owed=0,
        first=ranking.first.take(runs).tolist(),
        long=set((end - ranking.start.take(runs) > 1).nonzero()[0].tolist()),
        end=end.tolist(),
        shadow_spacing=1 + size * size // (2 * CACHE_BITS),
    )
