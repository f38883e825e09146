"""Adversaries that misuse their own list and their word about the others'."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs

from qofab._base.ids import ID_SIZE
from qofab._kernel.gossip import Announcement
from qofab._kernel.signing import certificate_of
from qofab.bcch._messages import NO_BATCH, Bodies, Echo, Final, Offer, Resend
from qofab.ordering._cuts import Status
from qofab.testing.adversaries._forger import Forger
from qofab.vbc._log import Decisions


class EquivocatingSender(Forger):
    """Offers half of the nodes another chain of batches, and certifies that one too if it can."""

    def start(self) -> None:
        self._side = self._sides()
        self._forks: dict[int, Offer] = {}
        self._echoes: dict[int, dict[int, bytes]] = {}

    def send(self, to: int, frame: bytes) -> None:
        offer = self._read(frame)
        if not isinstance(offer, Offer) or not self._side.get(to):
            self.transmit(to, frame)
            return
        self._write(to, self._fork(offer))
        if self.random.random() < 0.3:
            self.transmit(to, frame)

    def receive(self, sender: int, frame: bytes) -> None:
        super().receive(sender, frame)
        echo = self._read(frame)
        if isinstance(echo, Echo) and (fork := self._forks.get(echo.label)):
            echoes = self._echoes[echo.label]
            if echo.statement(sender) == fork.batch.statement() and sender not in echoes:
                echoes[sender] = echo.signature
                if len(echoes) == self.simulator.cluster.quorum:
                    for to in filter(self._side.get, self._side):
                        self._write(to, Final(echo.label, echo.digest, certificate_of(echoes)))

    def _fork(self, offer: Offer) -> Offer:
        batch = offer.batch
        if batch.label not in self._forks:
            before = self._forks.get(batch.label - 1)
            fork = attrs.evolve(
                batch,
                previous=before.batch.statement().digest if before else NO_BATCH,
                ids=batch.ids[-ID_SIZE:] + batch.ids[:-ID_SIZE],
                marks=batch.marks[-1:] + batch.marks[:-1],
                size=batch.size + 1,
            )
            self._forks[batch.label] = self._signed(offer, batch=fork)
            self._echoes[batch.label] = {self.node: self._forks[batch.label].signature}
        return self._forks[batch.label]


class FalseClocks(Forger):
    """Tells each node, each time, something else about how far it has come."""

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, Status):
            content = self._signed(content, clock=self._lie(content.clock))
        elif isinstance(content, Announcement):
            content = self._signed(content, counters=self._lie(content.counters))
        self._write(to, content)

    def _lie(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.random.choice([0, count, count + 1, 2**62]) for count in counts)


class Withholder(Forger):
    """Lists payloads of its own, and shows its certificates and bodies to some nodes only."""

    def start(self) -> None:
        cluster = self.simulator.cluster
        others = [node for node in range(cluster.n) if node != self.node]
        self._get_bodies = self.random.sample(others, cluster.quorum - 1)
        self._get_certificates = self.random.sample(others, self.random.randint(1, cluster.f + 1))

    def submit(self, payloads: Sequence[bytes]) -> None:
        super().submit([self._own_payload("withheld"), *payloads])

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, Bodies):
            shown = to in self._get_bodies
        else:
            shown = to in self._get_certificates or not isinstance(
                content, Final | Resend | Decisions
            )
        if shown:
            self.transmit(to, frame)


class FrontRunner(Forger):
    """Answers each payload with one of its own, sent to all nodes, and lists the victim late.

    `attack(victim)` makes the answer, or returns None to let a payload be. Give all front-runners
    of a run the same `attack` and they collude. `races` maps each victim to its answer.

    It relays nothing, since a relay would list the victim early.
    """

    def __init__(
        self,
        attack: Callable[[bytes], bytes | None] = lambda victim: b"ahead of " + victim,
        *,
        reaction: float = 0.005,
        hold_back: float = 0.3,
    ) -> None:
        self._attack = attack
        self._reaction = reaction
        self._hold_back = hold_back
        self.races: dict[bytes, bytes] = {}
        self._answers: set[bytes] = set()

    def start(self) -> None:
        sender = self._host.replica._machines.channel.sender
        append = sender.append
        sender.append = lambda ids, *, own: append(ids, own=True) if own else None  # type: ignore[method-assign]

    def submit(self, payloads: Sequence[bytes]) -> None:
        for victim in payloads:
            answer = None if victim in self._answers else self._attack(victim)
            if answer is None:
                super().submit([victim])
                continue
            self.races[victim] = answer
            self._answers.add(answer)
            super().submit([answer])
            self.after(self._hold_back, partial(super().submit, [victim]))
            spread = partial(self.simulator.submit, answer, to=self.simulator.correct)
            self.after(self._reaction, spread)
