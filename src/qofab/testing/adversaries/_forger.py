"""An adversary that reads and writes messages, and signs whatever it likes."""

from random import Random
from typing import Any

import attrs

from qofab._kernel.wire import BadFrameError, from_frame, to_frame
from qofab.cluster import Cluster
from qofab.testing._adversary import Adversary


class Forger(Adversary):
    @property
    def _cluster(self) -> Cluster:
        return self._host.replica.cluster

    @property
    def _number(self) -> int:
        """This node's number in its current epoch."""
        return self._cluster.number_of(self.simulator.keys[self.node].public_key) or 0

    def _read(self, frame: bytes) -> Any:
        try:
            return from_frame(
                self._cluster if frame[1:9] == self._cluster._tag else self.simulator.cluster, frame
            )
        except BadFrameError:
            return None

    def _write(self, to: int, content: Any) -> None:
        if content is not None:
            between_epochs = type(content) in self._host.replica._handover.kinds.values()
            self.transmit(
                to, to_frame(self.simulator.cluster if between_epochs else self._cluster, content)
            )

    def _signed(self, content: Any, **changes: Any) -> Any:
        """The message with these changes, under a good signature if it has one."""
        content = content and attrs.evolve(content, **changes)
        if not (hasattr(content, "signature") and self._host.replica._handover.seat.machines):
            return content
        signature = self._host.replica._machines.outbox.sign(content.statement(self._number))
        return attrs.evolve(content, signature=signature)

    def _sides(self) -> dict[int, int]:
        """The correct nodes in two halves, 0 and 1. All adversaries of a run choose the same."""
        nodes = list(self.simulator.correct)
        Random(f"{self.simulator.seed} sides").shuffle(nodes)
        return {node: place % 2 for place, node in enumerate(nodes)}

    def _own_payload(self, name: str) -> bytes:
        return f"{name} {self.node} {self.random.getrandbits(48):012x}".encode()
