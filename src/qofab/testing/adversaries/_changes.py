"""A faulty node's part in changes of epoch, in the proofs of blocks, and in snapshots."""

from functools import partial
from typing import Any

import attrs

from qofab._kernel.mandate import Mandate
from qofab._ledger.prover import HeaderVote
from qofab._membership.approvals import Approves
from qofab._membership.closer import ClosingVote
from qofab._membership.leaving import BacklogAck, BacklogPiece, Farewell
from qofab._peers.positions import Position
from qofab._sync.archive import Content, Contents, Outlines
from qofab._sync.closings import Closings
from qofab._sync.download import SnapshotPiece
from qofab._sync.offers import SnapshotOffer
from qofab.testing.adversaries._forger import Forger
from qofab.testing.adversaries._noise import mutate


class Saboteur(Forger):
    """Shows its part of a hand-over to a few nodes only, and serves laggards a false history.

    It also claims to be ahead, and says that it has stored what a leaver has not even sent.
    """

    def start(self) -> None:
        self._shown: dict[tuple[int, type], bool] = {}

    def send(self, to: int, frame: bytes) -> None:
        content, random = self._read(frame), self.random
        if isinstance(content, Approves | Mandate | ClosingVote | BacklogPiece | Farewell):
            if self._shown.setdefault((to, type(content)), random.random() < 0.4):
                self.transmit(to, frame)
        elif isinstance(content, Position):
            known, entered = content.history.known, content.history.entered
            ahead = attrs.evolve(content.history, known=known + 1, entered=entered + 1)
            self._write(to, attrs.evolve(content, history=ahead, height=2**40))
            self._write(to, BacklogAck(entered, 2**32))
        elif isinstance(content, Contents):
            forged = Contents(content.start, tuple(map(self._forged, content.contents)))
            self._write(to, random.choice([content, forged, mutate(content, random)]))
        elif isinstance(content, Outlines):
            self._write(
                to, random.choice([attrs.evolve(content, turns=()), mutate(content, random)])
            )
        elif isinstance(content, Closings):
            self._write(to, mutate(content, random))
        else:
            self.transmit(to, frame)

    def _forged(self, true: Content) -> Content:
        void = attrs.evolve(true.outcome, seeds=(None,) * len(true.outcome.seeds))
        reordered = Content(true.payloads[::-1], (), true.outcome)
        return self.random.choice([reordered, attrs.evolve(true, outcome=void)])


class FalseWitness(Forger):
    """Answers for headers with signatures on others, with bad ones, or not at all.

    It also asks about blocks of any height, whether they exist or not.
    """

    def send(self, to: int, frame: bytes) -> None:
        vote = self._read(frame)
        if not isinstance(vote, HeaderVote):
            self.transmit(to, frame)
            return
        lies = [
            self._signed(vote, digest=self.random.randbytes(32)),
            self._signed(vote, height=self.random.choice([1, vote.height + 1, 2**63])),
            HeaderVote(vote.height, vote.digest, self.random.randbytes(64), answer_wanted=True),
        ]
        for lie in self.random.sample(lies, self.random.randrange(4)):
            self._write(to, lie)


_LIED_ABOUT = (Position, SnapshotOffer, SnapshotPiece, Outlines, Contents)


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
            case Position() if "height" in self._claim:
                self._write(to, attrs.evolve(content, **self._claim))
            case Position():
                history = attrs.evolve(content.history, **self._claim)
                self._write(to, attrs.evolve(content, history=history))
            case SnapshotOffer():
                self._write(to, attrs.evolve(content, closing=b""))
                self._repeat(to, attrs.evolve(content, changes=content.changes[1:]))
            case SnapshotPiece():
                self._write(to, attrs.evolve(content, piece=mutate(content.piece, self.random)))
            case Outlines():
                self._write(to, attrs.evolve(content, outlines=content.outlines[:1]))
