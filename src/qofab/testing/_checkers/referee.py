"""All the checkers of one run, and whether that run has settled."""

from random import Random

from qofab.events import Block, Effect, Persist, Send
from qofab.testing._checkers.applications import Applications
from qofab.testing._checkers.blocks import BlockChecker
from qofab.testing._checkers.order import OrderChecker, show
from qofab.testing._checkers.sealing import SealingChecker
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.host import Host
from qofab.testing._simulator.rules import Rules


class Referee:
    def __init__(self, seed: int, timeline: Timeline, applications: Applications, rules: Rules):
        self.timeline, self.applications = timeline, applications
        self.hosts: list[Host] = []
        self.order = OrderChecker(timeline, rules)
        self.blocks = BlockChecker(timeline)
        self.sealing = SealingChecker(timeline, self.order.height_of, Random(f"{seed} curious"))
        self.delivered_at: dict[int, float] = {}
        """For each height, when the last correct node so far stored it."""

    def stored(self, node: int, taken: list[bytes], effects: list[Effect]) -> None:
        if effects and isinstance(effects[0], Persist) and (floors := effects[0].floors):
            self.applications.check_floors(node, floors)
            self.order.skip(node, floors.floor - 1)
            self.blocks.heights[node] = max(self.blocks.heights[node], floors.floor - 1)
        before = self.order.heights[node]
        self.order.stored(node, taken, effects)
        for height in range(before, self.order.heights[node]):
            self.delivered_at[height + 1] = self.hosts[node].simulator.now
        clusters = self.timeline.clusters
        for block in effects:
            # A block of an epoch that does not exist is for the next checker to report.
            if isinstance(block, Block) and block.epoch < len(clusters):
                self.sealing.check(node, block, clusters[block.epoch])
        self.blocks.stored(node, effects)

    def acted(self, node: int, effect: Effect) -> None:
        self.order.acted(node, effect)
        if isinstance(effect, Send):
            self.sealing.sent(effect.frame)

    def all_delivered(self) -> bool:
        if self.timeline.may_end and not self._all_changed():
            return False
        members = self.timeline.nodes() if self.timeline.may_end else self.timeline.correct
        return not any(
            self.order.undelivered[node] or self.hosts[node].submissions
            for node in self._running()
            if node in members
        )

    def all_opened(self, height: int) -> bool:
        return all(self.blocks.heights[node] >= height for node in self._running_members())

    def all_executed(self, height: int) -> bool:
        executions = [self.hosts[node].execution for node in self._running_members()]
        return all(each.executor.height >= height for each in executions if each)

    def describe(self, node: int) -> str:
        host = self.hosts[node]
        now = host.replica.statistics()
        state = "crashed" if not host.up else "paused" if host.paused else "running"
        waiting = (submission.waiting for submission in host.submissions)
        pending = self.order.undelivered[node].union(*waiting)
        return (
            f"  node {node}: {state}, height {now.height}, round {now.round}, "
            f"view {now.view}, {len(pending)} pending {show(pending)}".rstrip()
            + (f"; epoch {now.epoch}, {now.standing}" if self.timeline.may_end else "")
        )

    def _running(self) -> list[int]:
        """For a run to settle, only correct nodes count that are neither crashed nor paused."""
        return [i for i in self.timeline.correct if self.hosts[i].up and not self.hosts[i].paused]

    def _running_members(self) -> set[int]:
        return set(self._running()).intersection(self.timeline.nodes())

    def _all_changed(self) -> bool:
        """Members are in the newest epoch, and what leavers took is delivered or dropped."""
        timeline, order, running = self.timeline, self.order, self._running()
        epoch, members = len(timeline.clusters) - 1, timeline.nodes()
        if len(order.starts) > epoch + 1 or timeline.change_is_due:
            return False
        for node in self.timeline.correct:
            replica = self.hosts[node].replica
            if node in members:
                done = node not in running or (
                    replica._place.entered == epoch and not self.hosts[node].is_changing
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
