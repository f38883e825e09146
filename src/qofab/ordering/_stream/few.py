"""A step of the rule "stream" on so few ids that calling numpy would cost more than it saves.

One integer holds a counter for each id, each in a lane of bits, so one addition counts a list's
votes for an id against all others. An id's number in the walk is the top bit of its lane.
"""

from collections.abc import Sequence

from qofab.ordering._stream.rows import Rows
from qofab.ordering._stream.walk import Walk


def order_few(
    n: int, f: int, kappa: int, lists: Sequence[Sequence[bytes]], owed: Sequence[bytes]
) -> tuple[list[bytes], list[int], list[bytes]]:
    """Return the ids delivered, the fair sets' ends and the ids still owed."""
    positions: dict[bytes, list[int]] = {}
    for ids in lists:
        for position, id_ in enumerate(ids):
            if id_ in positions:
                positions[id_].append(position)
            else:
                positions[id_] = [position]
    ranks = []
    for id_, held in positions.items():
        held.sort()
        if len(held) >= n - f:
            ranks.append((held[n - f - 1], held[f], id_))
    if not ranks:
        return [], [], list(owed)
    ranks.sort(reverse=True)
    # The walk stops at any id in fewer than n - f lists, so the order among those does not matter.
    ranked = [id_ for id_, held in positions.items() if len(held) < n - f]
    width = n.bit_length() + 1
    floor = len(ranked) * width
    ranked += [id_ for _, _, id_ in ranks]

    # A list votes for an id against all that it has not held before. That includes the id itself,
    # which so never blocks itself.
    lane = {id_: 1 << index * width for index, id_ in enumerate(ranked)}
    ones = sum(lane.values())
    votes = dict.fromkeys(ranked, 0)
    for ids in lists:
        not_before = ones
        for id_ in ids:
            votes[id_] += not_before
            not_before -= lane[id_]

    tops = ones << width - 1
    numbers = range(width - 1, len(ranked) * width, width)

    def fewer_than_half(whole: int) -> dict[int, int]:
        # Taken from this, a count leaves its lane's top bit set just if twice it is below `whole`.
        most = tops + ones * ((whole - 1) // 2)
        return {m: most - row & tops for m, row in zip(numbers, votes.values(), strict=True)}

    def blocked_by(p: int) -> dict[int, int]:
        """The relation turned round, a row at a time, as only cycles need it."""
        return {p: sum(1 << m for m, ids in blockers.items() if ids >> p & 1) | 1 << p}

    blockers = fewer_than_half(n - f)
    walk = Walk(
        blockers=blockers,
        owes=fewer_than_half(n - f - kappa) if kappa else blockers,
        blocked=Rows(blocked_by, most=len(ranked)),
        floor=floor,
        pending=tops,
        owed=sum(map(lane.__getitem__, owed)) << width - 1,
        # Each id is a run of its own. No ranks are compared then, so numbers can stand for them.
        first=range(len(ranked) * width),
    )
    walk.advance(goal=len(ranks))
    still_owed = [ranked[m // width] for m in numbers if walk.owed >> m & 1] if walk.owed else []
    return [ranked[m // width] for m in walk.delivered], walk.set_ends, still_owed
