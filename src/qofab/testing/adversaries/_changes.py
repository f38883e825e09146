"""A faulty node's part in a change of epoch."""

import attrs

from qofab._kernel.mandate import Mandate
from qofab._membership.approvals import Approves
from qofab._membership.archive import Content, Contents, Openings, Outcome, Steps
from qofab._membership.closer import ClosingVote
from qofab._membership.leaving import Bequest, Farewell, Inherited
from qofab._membership.news import Closings, Position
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
        if isinstance(content, Approves | Mandate | ClosingVote | Bequest | Farewell):
            if self._shown.setdefault((to, type(content)), random.random() < 0.4):
                self.transmit(to, frame)
        elif isinstance(content, Position):
            self._write(to, Position(content.known + 1, content.entered + 1, False))
            self._write(to, Inherited(content.entered, 2**32))
        elif isinstance(content, Contents):
            forged = [Content(each.payloads[::-1], ()) for each in content.contents]
            self._write(to, random.choice([content, Contents(content.start, tuple(forged))]))
        elif isinstance(content, Openings):
            void = [Outcome(each.time_ms, (None,) * len(each.seeds)) for each in content.outcomes]
            false = Openings(content.start, tuple(void))
            self._write(to, random.choice([false, mutate(content, random)]))
        elif isinstance(content, Steps):
            self._write(
                to, random.choice([attrs.evolve(content, turns=()), mutate(content, random)])
            )
        elif isinstance(content, Closings):
            self._write(to, mutate(content, random))
        else:
            self.transmit(to, frame)
