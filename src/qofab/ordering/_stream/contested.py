"""Which runs need the walk. Where the lists nearly agree, few do.

Write the runs down by rank, and draw an arc from each to every later one that blocks it, or whose
ids' ranks mingle with its own. Between two places that no arc crosses, the walk delivers exactly
the runs that stand there, and ends a fair set. So a run that no arc touches or passes over is
delivered in its turn, each id as a fair set, and the walk takes the same steps without it.

An arc too many is harmless. It only leaves more runs to the walk.
"""

import numpy as np

from qofab._base.ids import Flags
from qofab.ordering._stream.ranking import Ranking

NEIGHBOURS = 16
"""The later runs that a run is compared with. Any further one that could block it has an arc."""


def contested(ranking: Ranking, quorum: int) -> Flags:
    runs, positions = np.arange(len(ranking.first)), ranking.positions
    # A blocker's `early` is below the `late` of what it blocks: see `window`.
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
