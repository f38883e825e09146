"""Adversaries that misuse their own list and their word about the others'."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs

from qofab._base.ids import ID_SIZE
from qofab._kernel.signing import ECHO, split_echoes
from qofab._peers.positions import Position
from qofab.bcch._messages import NO_BATCH, Bodies, Echoes, EchoSet, Offer, Proof, Resend
from qofab.ordering._cuts import Status
from qofab.testing.adversaries._forger import Forger
from qofab.vbc._log import Decisions


class EquivocatingSender(Forger):
    """Offers half of the nodes another chain of batches, and certifies that one too if it can."""

    def start(self) -> None:
        self._side = self._sides()
        self._forks: dict[int, Offer] = {}
        self._sets: dict[bytes, dict[int, EchoSet]] = {}
        """By the echo of each fork, and by signer."""

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, Offer) and self._side.get(to):
            self._write(to, self._fork(content))
            if self.random.random() < 0.3:
                self.transmit(to, frame)
        elif isinstance(content, Echoes) and self._side.get(to):
            # Its echo of the other chain would give it away.
            echoes = [e for e in split_echoes(content.echoes) if ECHO.unpack(e)[0] != self._number]
            self._write(to, self._signed(content, echoes=b"".join(echoes)) if echoes else None)
        else:
            self.transmit(to, frame)

    def receive(self, sender: int, frame: bytes) -> None:
        super().receive(sender, frame)
        said = self._read(frame)
        for echo in split_echoes(said.echoes) if isinstance(said, Echoes) else ():
            if (sets := self._sets.get(echo)) and sender not in sets:
                sets[sender] = EchoSet(sender, said.echoes, said.signature)
                if len(sets) == self.simulator.cluster.quorum:
                    proof = Proof((self._forks[ECHO.unpack(echo)[1]].batch,), tuple(sets.values()))
                    for to in self._side:
                        self._write(to, Resend(proof))

    def _fork(self, offer: Offer) -> Offer:
        batch = offer.batch
        if batch.label not in self._forks:
            before = self._forks.get(batch.label - 1)
            fork = attrs.evolve(
                batch,
                previous=before.batch.digest() if before else NO_BATCH,
                ids=batch.ids[-ID_SIZE:] + batch.ids[:-ID_SIZE],
                origins=batch.origins[-1:] + batch.origins[:-1],
                size=batch.size + 1,
            )
            self._forks[batch.label] = self._signed(offer, batch=fork)
            own = EchoSet(self._number, fork.echo(), self._forks[batch.label].signature)
            self._sets[own.echoes] = {self.node: own}
        return self._forks[batch.label]


class FalseEchoer(Forger):
    """Echoes every offer at once, unchecked, and gives each node another version of its sets.

    A version may be left out, name other digests or labels, or carry a bad signature.
    """

    def receive(self, sender: int, frame: bytes) -> None:
        super().receive(sender, frame)
        if isinstance(offer := self._read(frame), Offer):
            echo = self._signed(Echoes(offer.batch.echo(), bytes(64)))
            for to in {sender, self.random.choice(self.simulator.correct)}:
                self._write(to, echo)

    def send(self, to: int, frame: bytes) -> None:
        content, choice = self._read(frame), self.random.randrange(4)
        if not isinstance(content, Echoes) or choice == 0:
            self.transmit(to, frame)
        elif choice == 1:
            self._write(to, attrs.evolve(content, signature=self.random.randbytes(64)))
        elif choice == 2:
            echoes = [self._falsified(*echo) for echo in ECHO.iter_unpack(content.echoes)]
            self._write(to, self._signed(content, echoes=b"".join(echoes)))

    def _falsified(self, sender: int, label: int, digest: bytes) -> bytes:
        choice = self.random.choice
        return ECHO.pack(sender, label + choice([0, 0, 1, 99]), choice([digest, digest[::-1]]))


class FalseClocks(Forger):
    """Tells each node, each time, something else about how far it has come."""

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if isinstance(content, Status):
            content = self._signed(content, clock=self._lie(content.clock))
        elif isinstance(content, Position):
            [round], clock = self._lie((content.round,)), self._lie(content.clock)
            content = attrs.evolve(content, round=round, clock=clock)
        self._write(to, content)

    def _lie(self, counts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.random.choice([0, count, count + 1, 2**62]) for count in counts)


class Withholder(Forger):
    """Lists payloads of its own, and shows its echoes, proofs and bodies to some nodes only."""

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
                content, Echoes | Resend | Decisions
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
        sender = self._parts.channel.sender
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
