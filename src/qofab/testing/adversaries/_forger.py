"""Adversaries that sign whatever they like with the key of a member, or run it twice."""

from collections.abc import Sequence
from functools import partial
from random import Random
from typing import Any

import attrs

from qofab._kernel.wire import BadFrameError, from_frame, to_frame
from qofab.cluster import Cluster
from qofab.replica import EpochParts
from qofab.testing._simulator.actors import Adversary
from qofab.testing._simulator.host import FaultyHost


class Forger(Adversary):
    @property
    def _cluster(self) -> Cluster:
        return self._host.replica.cluster

    @property
    def _parts(self) -> EpochParts:
        assert self._host.replica._parts
        return self._host.replica._parts

    @property
    def _number(self) -> int:
        """This node's number in its current epoch."""
        return self._cluster.number_of(self.simulator.keys[self.node].public_key) or 0

    def _read(self, frame: bytes) -> Any:
        try:
            return from_frame(self._cluster, frame)
        except BadFrameError:
            return None

    def _write(self, to: int, content: Any) -> None:
        if content is not None:
            self.transmit(to, to_frame(self._cluster, content))

    def _signed(self, content: Any, **changes: Any) -> Any:
        """The message with these changes, under a good signature if it has one."""
        content = content and attrs.evolve(content, **changes)
        if not (hasattr(content, "signature") and (parts := self._host.replica._parts)):
            return content
        signature = parts.outbox.attest(content.statement(self._number))
        return attrs.evolve(content, signature=signature)

    def _sides(self) -> dict[int, int]:
        """The correct nodes in two halves, 0 and 1. All adversaries of a run choose the same."""
        nodes = list(self.simulator.correct)
        Random(f"{self.simulator.seed} sides").shuffle(nodes)
        return {node: place % 2 for place, node in enumerate(nodes)}

    def _own_payload(self, name: str) -> bytes:
        return f"{name} {self.node} {self.random.getrandbits(48):012x}".encode()


class Twins(Forger):
    """Each twin speaks to one half of the correct nodes, and to the same twin of other `Twins`.

    With `leak`, that share of the frames reaches the other half too.
    """

    def __init__(self, leak: float = 0.0) -> None:
        self._leak = leak

    def start(self) -> None:
        self._side = self._sides()
        twin = FaultyHost(self.simulator, self.node, partial(self._send_as, 1))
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
