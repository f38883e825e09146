"""Who leads each view.

The lead passes on with every round. A leader whose turn came before that of the decided value's
proposer has failed, and goes to the back for a number of rounds that grows with each failure in a
row. So a dead node costs a timeout rarely. This depends on decisions alone, so all nodes agree.
"""

import attrs

from qofab._kernel.context import Context
from qofab.vbc._decision import Decision

_KEY = b"s/leaders"
_FIRST_REST = 256
_MOST_FAILURES = 5


@attrs.frozen
class _Standing:
    rests_until: tuple[int, ...]
    failures: tuple[int, ...]


class Leaders:
    def __init__(self, context: Context) -> None:
        self._context = context
        zeros = (0,) * context.cluster.n
        self._standing = _Standing(zeros, zeros)
        context.starters.append(self._load)

    def order(self, round: int) -> list[int]:
        """The leaders of the round's views, which go through this list again and again."""
        until = self._standing.rests_until
        resting = [node for node in range(len(until)) if until[node] > round]
        resting = sorted(resting, key=lambda node: -until[node])[: self._context.cluster.f]
        active = [node for node in range(len(until)) if node not in resting]
        first = (round - 1) % len(active)
        return active[first:] + active[:first] + resting

    def learn(self, decision: Decision) -> None:
        order = self.order(decision.round)
        until, failures = list(self._standing.rests_until), list(self._standing.failures)
        for node in order[: order.index(decision.proposer)]:
            until[node] = decision.round + _FIRST_REST * 4 ** failures[node]
            failures[node] = min(failures[node] + 1, _MOST_FAILURES)
        until[decision.proposer] = failures[decision.proposer] = 0
        standing = _Standing(tuple(until), tuple(failures))
        if standing != self._standing:
            self._standing = standing
            self._context.journal.put(_KEY, standing)

    def _load(self) -> None:
        self._standing = self._context.journal.get(_KEY, _Standing) or self._standing
