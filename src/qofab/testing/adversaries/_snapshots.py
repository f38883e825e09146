"""A faulty node's part in pruning and joining."""

from functools import partial
from typing import Any

import attrs

from qofab._membership.archive import Contents, Steps
from qofab._sync.messages import Holdings, Outlines, SnapshotOffer, SnapshotPiece
from qofab.testing.adversaries._forger import Forger
from qofab.testing.adversaries._noise import mutate

_LIED_ABOUT = (Holdings, SnapshotOffer, SnapshotPiece, Outlines, Contents, Steps)


class LyingServer(Forger):
    """Lies about what it holds, and serves joiners false, stale, late or tiny answers, or none.

    It orders like a correct node, so that the others can prune and change while one of them sleeps.
    It keeps to one way for each kind of message, since a habit harms more than a slip.
    """

    def start(self) -> None:
        ways = [self._write, self._withhold, self._delay, self._spoil, self._repeat, self._twist]
        self._ways = {kind: self.random.choice([*ways, self._twist]) for kind in _LIED_ABOUT}
        self._first: dict[type, Any] = {}
        self._claim: dict[str, Any] = self.random.choice(
            [{"floor": 1}, {"floor": 2**40}, {"height": 0}, {"floor": 1, "snapshots": ()}]
        )

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if way := self._ways.get(type(content)):
            way(to, content)
        else:
            self.transmit(to, frame)

    def _withhold(self, to: int, content: Any) -> None:
        pass

    def _delay(self, to: int, content: Any) -> None:
        self.after(self.random.choice([0.9, 5]), partial(self._write, to, content))

    def _spoil(self, to: int, content: Any) -> None:
        self._write(to, mutate(content, self.random))

    def _repeat(self, to: int, content: Any) -> None:
        self._write(to, self._first.setdefault(type(content), content))

    def _twist(self, to: int, content: Any) -> None:
        """Lies that are made of true parts."""
        match content:
            case Holdings():
                self._write(to, attrs.evolve(content, **self._claim))
            case SnapshotOffer():
                self._write(to, attrs.evolve(content, closing=b""))
                self._repeat(to, attrs.evolve(content, changes=content.changes[1:]))
            case SnapshotPiece():
                self._write(to, attrs.evolve(content, piece=mutate(content.piece, self.random)))
            case Outlines():
                self._write(to, attrs.evolve(content, outlines=content.outlines[:1]))
