"""All the checkers of one run, and whether that run has settled."""

from random import Random

import attrs

from qofab.cluster import NodeKey
from qofab.events import Block, Effect, Persist, Send
from qofab.testing._checkers.applications import Applications
from qofab.testing._checkers.blocks import BlockChecker
from qofab.testing._checkers.order import Checkers, show
from qofab.testing._checkers.sealing import SealingCheckers
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.host import Host
from qofab.testing._simulator.network import Clock
from qofab.testing._simulator.rules import Rules


class Referee:
    def __init__(
        self,
        seed: int,
        clock: Clock,
        timeline: Timeline,
        keys: list[NodeKey],
        correct: list[int],
        applications: Applications,
        rules: Rules,
    ) -> None:
        self._clock, self._timeline, self._applications = clock, timeline, applications
        self.order = Checkers(timeline, correct, rules)
        self.blocks = BlockChecker(timeline, correct)
        self.sealing = SealingCheckers(
            timeline, keys, correct, self.order.height_of, Random(f"{seed} curious")
        )
        self.delivered_at: dict[int, float] = {}
        """For each height, when the last correct node so far stored it."""

    def add(self, node: int, epoch: int) -> None:
        self.order.add(node, epoch)
        self.blocks.heights[node] = 0

    def stored(self, node: int, taken: list[bytes], effects: list[Effect]) -> None:
        if effects and isinstance(effects[0], Persist) and (floors := effects[0].floors):
            self._applications.check_floors(node, floors)
            self.order.skip(node, floors.floor - 1)
            self.blocks.heights[node] = max(self.blocks.heights[node], floors.floor - 1)
        before = self.order.heights[node]
        self.order.stored(node, taken, effects)
        for height in range(before, self.order.heights[node]):
            self.delivered_at[height + 1] = self._clock.now
        clusters = self._timeline.clusters
        for block in effects:
            # A block of an epoch that does not exist is for the next checker to report.
            if isinstance(block, Block) and block.epoch < len(clusters):
                self.sealing.check(node, block, clusters[block.epoch])
        self.blocks.stored(node, effects)

    def acted(self, node: int, effect: Effect) -> None:
        self.order.acted(node, effect)
        if isinstance(effect, Send):
            self.sealing.sent(effect.frame)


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
            for node in self.running()
            if node in members
        )

    def all_opened(self, height: int) -> bool:
        members = set(self.running()).intersection(self._timeline.nodes())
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

    def running(self) -> list[int]:
        return [i for i in self._correct if self._hosts[i].up and not self._hosts[i].paused]

    def _all_changed(self) -> bool:
        """Members are in the newest epoch, and what leavers took is delivered or dropped."""
        timeline, order, running = self._timeline, self._referee.order, self.running()
        epoch, members = len(timeline.clusters) - 1, timeline.nodes()
        if order.ends > epoch or timeline.change_is_due:
            return False
        for node in self._correct:
            replica = self._hosts[node].replica
            if node in members:
                done = node not in running or (
                    replica._place.entered == epoch and not self._hosts[node].is_changing
                )
            elif replica._standing == "retired":
                left = order.undelivered[node]
                done = all(p in order.height_of or p in order.dropped for p in left)
            else:
                done = node not in running or all(
                    node not in timeline.nodes(e) for e in range(epoch)
                )
            if not done:
                return False
        return True
