"""One step of the rule "stream", word for word and with no regard for speed."""

from collections.abc import Sequence
from functools import cache
from math import inf
from operator import lt


def step(
    n: int, f: int, kappa: int, lists: Sequence[Sequence[bytes]], owed: set[bytes]
) -> tuple[list[bytes], list[int]]:
    """The ids that these pending lists let through, and the fair sets' ends. Updates `owed`."""
    places = [{id: index for index, id in enumerate(ids)} for ids in lists]
    positions = {id: [place.get(id, inf) for place in places] for ids in lists for id in ids}

    @cache
    def votes(a: bytes, b: bytes) -> int:
        return sum(map(lt, positions[a], positions[b]))

    def blocks(p: bytes, m: bytes) -> bool:
        return p != m and 2 * votes(m, p) < n - f

    def rank(m: bytes) -> tuple[float, float, bytes]:
        return sorted(positions[m])[n - f - 1], sorted(positions[m])[f], m

    pending = sorted(positions, key=rank)
    path: list[bytes] = []
    delivered, set_ends = [], []
    while pending:
        path = path or [pending[0]]
        m = path[-1]
        if sum(position < inf for position in positions[m]) < n - f:
            break
        blockers = (p for p in pending if blocks(p, m))
        p = next(blockers, None)
        if p in path:
            free = (p for p in blockers if not any(x == p or blocks(x, p) for x in path))
            p = next(free, None)
        if p is not None:
            path.append(p)
            continue
        delivered.append(path.pop())
        pending.remove(m)
        owed.discard(m)
        owed.update(p for p in pending if 2 * votes(m, p) < n - f - kappa)
        if not owed:
            set_ends.append(len(delivered))
    return delivered, set_ends
