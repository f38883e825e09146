"""The walk of the rule "stream", on bit sets. The steps are those listed in `_stream`.

A *run* is a sequence of ids that stand side by side in every list that holds any of them, as the
payloads that a client sends together do. Any other id sees them all alike, and each outranks and
blocks those after it. So the walk only ever picks a run's first pending id, its *head*, and can
take the run for one vertex that is pending until its last id is delivered.

The runs in view are numbered so that a lower first rank has a higher number, and a set of them is
an integer with those bits. A set's highest bit thus has its lowest-ranked id, unless that run is
partly delivered: the ranks of different runs can interleave.
"""

from bisect import bisect_left
from collections.abc import Container, Mapping, Sequence

import attrs


@attrs.define
class Walk:
    """The runs in view, their relations, and how far the walk has come among them."""

    blockers: Mapping[int, int]
    owes: Mapping[int, int]
    blocked: Mapping[int, int]
    """The runs that a run blocks, and itself."""
    floor: int
    """The runs from this number up are in n - f lists and have all their blockers in view."""
    pending: int
    owed: int
    first: Sequence[int]
    """The rank of each run's first id."""
    long: Container[int] = ()
    """The runs of more than one id. Their pending ids have the ranks `ranks[head[r] : end[r]]`."""
    ranks: Sequence[int] = ()
    head: list[int] = attrs.Factory(list)
    end: Sequence[int] = ()
    path: list[int] = attrs.Factory(list)
    shadow_spacing: int = 1
    """A long path's shadow is kept only at every so many runs, to bound memory."""
    delivered: list[int] = attrs.Factory(list)
    """The ranks of the ids that the step has delivered."""
    set_ends: list[int] = attrs.Factory(list)
    _on_path: set[int] = attrs.field(init=False, factory=set)
    _shadows: list[int] = attrs.field(init=False, factory=list)

    def advance(self, goal: int) -> None:
        """Walk until the path ends below the floor, or the step has delivered `goal` ids."""
        blockers, floor, long, delivered = self.blockers, self.floor, self.long, self.delivered
        path, on_path, shadows = self.path, self._on_path, self._shadows
        on_path.update(path)
        while len(delivered) < goal:
            # Steps 1 and 3: choose the run to put on the path.
            choices = blockers[path[-1]] & self.pending if path else self.pending
            if (p := choices.bit_length() - 1) in long:
                p = self._drain(choices)
            if p in on_path:
                # The last id blocks none of its blockers: two ids' votes add up to n - f or more.
                choices &= self.pending & ~self._shadow(len(path) - 1)
                if (p := choices.bit_length() - 1) in long:
                    p = self._drain(choices)

            if p >= floor:
                if blockers[p] & self.pending:
                    path.append(p)
                    on_path.add(p)
                    continue
                # Nothing blocks p, so it would leave the path at once and owe nothing.
                if p in long:
                    continue  # The next turn drains it.
            elif p >= 0:
                path.append(p)  # Step 2 stops here, unless a later view serves p.
                break
            elif path:
                p = path.pop()
                on_path.remove(p)
                if shadows:
                    del shadows[len(path) // self.shadow_spacing :]
                self.owed |= self.owes[p]
            else:
                break

            # Step 4.
            if p in long:
                delivered.append(self.ranks[self.head[p]])
                self.head[p] += 1
                if self.head[p] == self.end[p]:
                    self.pending ^= 1 << p
            else:
                delivered.append(self.first[p])
                self.pending ^= 1 << p
            if self.owed:
                self.owed &= self.pending
            if not self.owed:
                self.set_ends.append(len(delivered))

    def _drain(self, choices: int) -> int:
        """Deliver the first choices that would each leave the path at once; return the next, or -1.

        The path is the same after each, so they go in order of rank. And what lets one go at once
        stays true, for the rest of its run too, since the path stays pending.
        """
        ranks, head, end, first = self.ranks, self.head, self.end, self.first
        going, stays, limit = [], -1, len(ranks)
        pending = without_going = self.pending
        last_going = -1
        while choices and first[p := choices.bit_length() - 1] < limit:
            choices ^= 1 << p
            if last_going < first[p]:
                pending = without_going  # All of those are delivered before p's turn.
            if p >= self.floor and p not in self._on_path:
                blockers = self.blockers[p] & pending
                if not blockers or (self.owed and self._passes(blockers)):
                    going.append(p)
                    without_going ^= 1 << p
                    last_going = max(last_going, ranks[end[p] - 1])
                    continue
            if ranks[head[p]] < limit:
                stays, limit = p, ranks[head[p]]
        if going:
            self._deliver(going, limit)
        return stays

    def _deliver(self, runs: list[int], limit: int) -> None:
        """Step 4 for the ids of these runs that rank before `limit`."""
        ranks, head, delivered, owed = self.ranks, self.head, self.delivered, self.owed
        batch: list[int] = []
        last_owed = -1
        for p in runs:
            start, stop = head[p], self.end[p]
            if ranks[stop - 1] < limit:
                self.pending ^= 1 << p
            elif (stop := bisect_left(ranks, limit, start, stop)) == start:
                continue
            batch += ranks[start:stop]
            head[p] = stop
            if owed:
                owed |= self.owes[p]
                last_owed = max(last_owed, batch[-1]) if owed >> p & 1 else last_owed
        batch.sort()
        first_end = len(delivered) + (bisect_left(batch, last_owed) if owed else 0) + 1
        delivered += batch
        self.owed = owed & self.pending
        if not self.owed:
            # No id passed a blocker. The open set ends with the last that it waited for, and each
            # id after that is a set of its own.
            self.set_ends += range(first_end, len(delivered) + 1)

    def _passes(self, blockers: int) -> bool:
        """True only if step 3 takes none of these, and an id on the path keeps the set open.

        The highest bit is sure to be the lowest-ranked blocker only if its run is still whole.
        """
        p = blockers.bit_length() - 1
        return (
            p in self._on_path
            and self.ranks[self.head[p]] == self.first[p]
            and self.owed >> p & 1 == 1
            and blockers & self._shadow(len(self.path)) == blockers
        )

    def _shadow(self, depth: int) -> int:
        """The path's first `depth` runs, or more of them, and all the runs that they block."""
        shadows, spacing = self._shadows, self.shadow_spacing
        shadow = shadows[-1] if shadows else 0
        for index in range(len(shadows) * spacing, depth):
            shadow |= self.blocked[self.path[index]]
            if (index + 1) % spacing == 0:
                shadows.append(shadow)
        return shadow
