"""The hook through which an adversary runs a faulty node."""

from collections.abc import Callable, Sequence
from random import Random
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qofab.testing._simulator import Simulator


class Adversary:
    """Stands between a faulty node's replica and the world. As it is, it changes nothing.

    Override the four hooks. Their default actions, through `super()`, pass things on. Once a run
    begins, `simulator`, `node` (the number) and `random` (seeded) are set.
    """

    simulator: "Simulator"
    node: int
    random: Random

    def start(self) -> None:
        """The run begins."""

    def submit(self, payloads: Sequence[bytes]) -> None:
        """A client brings payloads."""
        self._host.submit(payloads)

    def receive(self, sender: int, frame: bytes) -> None:
        """A frame arrives."""
        self._host.receive(sender, frame)

    def send(self, to: int, frame: bytes) -> None:
        """The replica wants to send a frame."""
        self.transmit(to, frame)

    def transmit(self, to: int, frame: bytes) -> None:
        """Put any bytes on the network under this node's name."""
        if to != self.node:
            self.simulator._nodes.transmit(self.node, to, frame)

    def after(self, delay: float, action: Callable[[], object]) -> None:
        """Act later. Unlike `Simulator.at`, this does not keep `settle` waiting."""
        self.simulator._clock.after(delay, action)

    def every(self, interval: float, action: Callable[[], object]) -> None:
        def again() -> None:
            self.after(interval, again)
            action()

        self.after(interval, again)

    def _attach(self, simulator: "Simulator", node: int) -> None:
        self.simulator, self.node = simulator, node
        self.random = Random(f"{simulator.seed} adversary {node}")
        self._host = simulator._host(node)
