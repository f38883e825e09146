"""No correct node votes twice in a slot. On a stale store, that holds if peers could have told it.

A *stale* store is an older copy, or an empty one. What a peer could have told is judged from the
frames that it has handled, not from what it chose to record.
"""

from collections import defaultdict
from collections.abc import Iterable

import attrs

from qofab._kernel.signing import Statement
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.timeline import Timeline


@attrs.define
class _CastVote:
    epoch: int
    digest: bytes
    witnesses: dict[int, int] = attrs.Factory(dict)
    """The correct peers that remember it, each with the number of stale starts before it did."""


@attrs.define
class StaleStart:
    number: int
    heard: set[int] = attrs.Factory(set)
    """The peers whose frames have reached the node during its probation."""
    on_probation: bool = True


class Votes:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._votes: dict[tuple[int, int, bytes, tuple[int, ...]], _CastVote] = {}
        self._in_frame: dict[tuple[int, int], list[_CastVote]] = {}
        self._arrived: defaultdict[int, list[_CastVote]] = defaultdict(list)
        self._handled: dict[int, list[_CastVote]] = {}
        self._stale_starts = 0
        self.stale: dict[int, StaleStart] = {}
        """The nodes that now run on a stale store."""

    def start_stale(self, node: int) -> StaleStart:
        self._stale_starts += 1
        self.stale[node] = StaleStart(self._stale_starts)
        return self.stale[node]

    def cast(self, node: int, epoch: int, statements: Iterable[Statement], frame: bytes) -> None:
        stale, votes = self.stale.get(node), []
        for statement in statements:
            if statement.purpose == b"outcome":  # All heights share its slot.
                continue
            slot, vote = (statement.purpose, statement.slot), _CastVote(epoch, statement.digest)
            if stale and not stale.on_probation:  # The simulator does not deliver this one.
                first = self._votes.get((node, epoch, *slot), vote)
                if first.digest != vote.digest and self._was_told(stale, first):
                    how = f"node {node} signed twice for {slot}, which its peers could have told it"
                    raise ViolationError("probation", how)
                continue
            votes.append(self._votes.setdefault((node, epoch, *slot), vote))
            if votes[-1].digest != vote.digest:
                raise ViolationError("signing once", f"node {node} signed twice for {slot}")
        if votes:
            self._in_frame[node, hash(frame)] = votes

    def arrived(self, sender: int, to: int, epoch: int, frame: bytes) -> None:
        """The frame has reached a running correct node, which is in `epoch`."""
        if stale := self.stale.get(to):
            if stale.on_probation:
                stale.heard.add(sender)
        elif votes := self._in_frame.get((sender, hash(frame))):
            self._arrived[to] += [vote for vote in votes if vote.epoch == epoch]

    def wrote(self, node: int) -> None:
        """A frame may arrive during a turn, so only the second write after it surely covers it."""
        for vote in self._handled.get(node, ()):
            vote.witnesses.setdefault(node, self._stale_starts)
        self._handled[node] = self._arrived.pop(node, [])

    def crashed(self, node: int) -> None:
        self._arrived.pop(node, None)
        self._handled.pop(node, None)

    def _was_told(self, stale: StaleStart, vote: _CastVote) -> bool:
        """Whether the node has heard fewer than n - f - 1 peers that could not have told it."""
        cluster = self._timeline.clusters[vote.epoch]
        witnesses = {peer for peer, since in vote.witnesses.items() if since < stale.number}
        unaware = stale.heard.intersection(self._timeline.nodes(vote.epoch)) - witnesses
        return len(unaware) < cluster.n - cluster.f - 1
