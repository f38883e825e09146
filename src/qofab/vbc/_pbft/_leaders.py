"""Who leads each view.

The lead passes on with every round. A leader whose turn came before that of the decided value's
proposer has failed, and goes to the back for a number of rounds that grows with each failure in a
row. So a dead node costs a timeout rarely. This depends on decisions alone, so all nodes agree.
"""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster
from qofab.vbc._decision import Decision

_FIRST_REST = 256
_MOST_FAILURES = 5


@attrs.frozen
class _Standing:
    rests_until: tuple[int, ...]
    failures: tuple[int, ...]


class Leaders:
    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._f = cluster.f
        self._journal = journal
        self._standing = _Standing((0,) * cluster.n, (0,) * cluster.n)

    def load(self) -> None:
        self._standing = self._journal.get(keys.LEADERS, _Standing) or self._standing

    def order(self, round: int) -> list[int]:
        """The leaders of the round's views, which go through this list again and again."""
        until = self._standing.rests_until
        resting = [node for node in range(len(until)) if until[node] > round]
        resting = sorted(resting, key=lambda node: -until[node])[: self._f]
        active = [node for node in range(len(until)) if node not in resting]
        first = (round - 1) % len(active)
        return active[first:] + active[:first] + resting

    def one_failed_in(self, round: int) -> bool:
        """For the last decided round. An earlier rest can, rarely, make it true for another."""
        ends = {round + _FIRST_REST * 4**failures for failures in range(_MOST_FAILURES + 1)}
        return not ends.isdisjoint(self._standing.rests_until)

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
            self._journal.put(keys.LEADERS, standing)
