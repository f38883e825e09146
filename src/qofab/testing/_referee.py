"""All the checkers of one run. They see what each correct node stores, and then what it does."""

from random import Random

from qofab.cluster import NodeKey
from qofab.events import Block, Effect, Persist, Send
from qofab.testing._applications import Applications
from qofab.testing._block_checks import BlockChecker
from qofab.testing._checkers import Checkers
from qofab.testing._clock import Clock
from qofab.testing._rules import Rules
from qofab.testing._sealing import SealingCheckers
from qofab.testing._timeline import Timeline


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
