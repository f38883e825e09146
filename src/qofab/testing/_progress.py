"""Whether a run has settled, and what each node still waits for if it has not."""

import attrs

from qofab.testing._checkers import show
from qofab.testing._host import Host
from qofab.testing._referee import Referee
from qofab.testing._timeline import Timeline


@attrs.frozen
class Progress:
    """Only correct nodes count, and of those only the ones that are neither crashed nor paused."""

    _hosts: list[Host]
    _correct: list[int]
    _timeline: Timeline
    _referee: Referee

    def all_delivered(self) -> bool:
        if self._timeline.may_end and not self._all_changed():
            return False
        members = self._timeline.nodes() if self._timeline.may_end else self._correct
        return not any(
            self._referee.order.undelivered[node] or self._hosts[node].submissions
            for node in self._running()
            if node in members
        )

    def all_opened(self, height: int) -> bool:
        members = set(self._running()).intersection(self._timeline.nodes())
        return all(self._referee.blocks.heights[node] >= height for node in members)

    def describe(self, node: int) -> str:
        host = self._hosts[node]
        now = host.replica.statistics()
        state = "crashed" if not host.up else "paused" if host.paused else "running"
        waiting = (submission.waiting for submission in host.submissions)
        pending = self._referee.order.undelivered[node].union(*waiting)
        return (
            f"  node {node}: {state}, height {now.height}, round {now.round}, "
            f"view {now.view}, {len(pending)} pending {show(pending)}".rstrip()
            + (f"; epoch {now.epoch}, {now.standing}" if self._timeline.may_end else "")
        )

    def _running(self) -> list[int]:
        return [i for i in self._correct if self._hosts[i].up and not self._hosts[i].paused]

    def _all_changed(self) -> bool:
        """Members are in the newest epoch, and what leavers took is delivered or dropped."""
        timeline, order, running = self._timeline, self._referee.order, self._running()
        epoch, members = len(timeline.clusters) - 1, timeline.nodes()
        if order.ends > epoch or timeline.change_is_due:
            return False
        for node in self._correct:
            handover = self._hosts[node].replica._handover
            if node in members:
                done = node not in running or (
                    handover.place.entered == epoch and not self._hosts[node].is_changing
                )
            elif handover.standing == "retired":
                left = order.undelivered[node]
                done = all(p in order.height_of or p in order.dropped for p in left)
            else:
                done = node not in running or all(
                    node not in timeline.nodes(e) for e in range(epoch)
                )
            if not done:
                return False
        return True
