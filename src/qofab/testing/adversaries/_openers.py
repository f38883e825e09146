"""Adversaries that attack sealed payloads."""

from collections.abc import Sequence

from qofab.events import Block
from qofab.sealing._envelope import COMMITTEE, committee_of, parse, seal_with
from qofab.sealing._opening import Judgements, Shares
from qofab.sealing._unsealing import UNSIGNED, VOID
from qofab.testing._cheats import random_seed, stolen_copies
from qofab.testing._simulator.actors import Adversary
from qofab.testing.adversaries._forger import Forger


class _Lister(Adversary):
    """Its own node lists envelopes that a correct one would refuse."""

    def _list(self, *payloads: bytes) -> None:
        if machines := self._host.replica._parts:
            machines.channel._intake._committee = None
        Adversary.submit(self, payloads)

    def _give_to_the_correct(self, *payloads: bytes) -> None:
        simulator = self.simulator
        correct = [node for node in simulator.operators.members if node in simulator.correct]
        simulator.submit(*payloads, to=correct)


class Thief(_Lister):
    """Keeps each envelope to itself, and at once gives altered copies of it to all correct nodes.

    If the client is slower to reach those, the copies are ordered and opened first. It
    also lists a copy for another committee, which no correct node would take from a client.
    """

    def submit(self, payloads: Sequence[bytes]) -> None:
        committee = committee_of(self.simulator.operators.cluster)
        for payload in payloads:
            if victim := parse(committee, payload):
                self._give_to_the_correct(*stolen_copies(victim, self.random))
                self._list(payload[: COMMITTEE.start] + bytes(32) + payload[COMMITTEE.stop :])
            else:
                self._list(payload)


class _Copier(_Lister):
    """Makes a bounded number of new payloads from those it is given and those in the blocks."""

    def __init__(self, copies: int = 30) -> None:
        super().__init__()
        self._left = copies
        self._read = 0

    def start(self) -> None:
        self._waiting: list[bytes] = []

    def submit(self, payloads: Sequence[bytes]) -> None:
        self._waiting = list(payloads)
        self._list(*payloads)

    def receive(self, sender: int, frame: bytes) -> None:
        super().receive(sender, frame)
        blocks = self.simulator._referee.blocks.chain
        for block in blocks[self._read :] if self._left else ():
            self._copy(block)
        self._read = len(blocks)

    def _copy(self, block: Block) -> None:
        raise NotImplementedError

    def _sealed(self, payload: bytes, seed: bytes | None = None, label: bytes = b"") -> bytes:
        committee = committee_of(self.simulator.operators.cluster)
        return seal_with(committee, seed or random_seed(self.random), payload, label)

    def _send(self, payload: bytes) -> None:
        """It is in no client's name, so nothing says that it must be delivered."""
        if self._left and len(payload) <= self.simulator.operators.cluster.limits.max_payload:
            self._left -= 1
            self._list(payload)


class PayloadReplayer(_Copier):
    """Sends payloads again, plain or in an envelope of its own, at once and long after.

    It also seals what waits to be ordered, envelopes too, in the hope of cancelling it unread.
    """

    def submit(self, payloads: Sequence[bytes]) -> None:
        for payload in payloads:
            if self.random.random() < 0.3:
                self._send(self._sealed(payload))
        super().submit(payloads)

    def _copy(self, block: Block) -> None:
        earlier = self.random.choice(self.simulator._referee.blocks.chain)
        for payloads in filter(None, (block.payloads, earlier.payloads)):
            payload = self.random.choice(payloads)
            self._send(self.random.choice([payload, self._sealed(payload)]))


class VoucherThief(_Copier):
    """Takes the signer and the label of each envelope that has opened, for payloads of its own.

    It also wraps waiting payloads so, in the hope that both copies count as repeats.
    """

    def _copy(self, block: Block) -> None:
        earlier = self.random.choice(self.simulator._referee.blocks.chain)
        for opened in filter(None, [*block.verdicts.values(), *earlier.verdicts.values()][:4]):
            payload = self.random.choice([*self._waiting, b"stolen %d" % self._left])
            self._send(self._sealed(payload, opened.seed, opened.label))


class LyingOpener(Forger):
    """Tells each node something else of its shares: the truth, nothing, or wrong ones."""

    def send(self, to: int, frame: bytes) -> None:
        content, random = self._read(frame), self.random
        if not isinstance(content, Shares | Judgements):
            self.transmit(to, frame)
            return
        truth = dict(content.claims() or ())
        for _ in range(random.choice([0, 1, 1, 2])):
            height = content.height + random.choice([0, 0, 0, 1])
            self._write(to, self._lie(type(content), height, truth))

    def _lie(self, kind: type[Shares | Judgements], height: int, truth: dict[int, bytes]) -> object:
        random, values = self.random, list(truth.values())
        noise = [random.randbytes(32) for _ in truth]
        mixed = list(map(random.choice, zip(values, noise, strict=True)))
        told = random.choice([values, values, noise, values[1:] + values[:1], mixed])
        return kind.of(height, dict(zip(truth, told, strict=True)))


class LyingJudge(LyingOpener):
    """Announces verdicts before it can know any, and other ones to each node.

    It calls good envelopes void or unsigned, or passes shares off as seeds. Where it tells the
    truth, it does so of some envelopes only. A lie that is found out ends a judge's influence, so
    all the judges of a run keep to one kind, or to none.
    """

    def start(self) -> None:
        kinds = [[VOID], [VOID, UNSIGNED], [bytes(32), b""], []]
        self._lies = kinds[self.simulator.seed % len(kinds)]

    def _lie(self, kind: type[Shares | Judgements], height: int, truth: dict[int, bytes]) -> object:
        random = self.random
        if not self._lies or random.random() < 0.3:
            return kind.of(height, {i: each for i, each in truth.items() if random.random() < 0.5})
        lie = random.choice(self._lies)
        return Judgements.of(height, {index: lie or each for index, each in truth.items()})
