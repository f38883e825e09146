"""One key, two replicas: equivocation of every kind, with no knowledge of the protocol."""

from collections.abc import Sequence
from functools import partial

from qofab.testing.adversaries._forger import Forger


class Twins(Forger):
    """Each twin speaks to one half of the correct nodes, and to the same twin of other `Twins`.

    With `leak`, that share of the frames reaches the other half too.
    """

    def __init__(self, leak: float = 0.0) -> None:
        self._leak = leak

    def start(self) -> None:
        self._side = self._sides()
        twin = self.simulator._nodes.faulty_host(self.node, partial(self._send_as, 1))
        self._twins = [self._host, twin]

    def submit(self, payloads: Sequence[bytes]) -> None:
        self._twins[0].submit(payloads)
        self._twins[1].submit([self._own_payload("twin"), *reversed(payloads)])

    def receive(self, sender: int, frame: bytes) -> None:
        for side, twin in enumerate(self._twins):
            if self._hears(side, sender):
                twin.receive(sender, frame)

    def send(self, to: int, frame: bytes) -> None:
        self._send_as(0, to, frame)

    def _send_as(self, side: int, to: int, frame: bytes) -> None:
        other = self.simulator._adversaries.get(to)
        if isinstance(other, Twins):
            self.after(0.001, partial(other._twins[side].receive, self.node, frame))
        elif self._hears(side, to):
            self.transmit(to, frame)

    def _hears(self, side: int, node: int) -> bool:
        return self._side.get(node, side) == side or self.random.random() < self._leak
