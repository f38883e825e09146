"""Adversaries that attack sealed payloads."""

from collections.abc import Sequence

from qofab.sealing._envelope import COMMITTEE, TAG, committee_of, parse
from qofab.sealing._opening import Shares
from qofab.sealing._unsealing import Claims
from qofab.sealing._verdicts import Seeds
from qofab.testing._cheats import stolen_copies
from qofab.testing._simulator.actors import Adversary
from qofab.testing.adversaries._forger import Forger


class Thief(Adversary):
    """Keeps each envelope to itself, and at once gives altered copies of it to all correct nodes.

    If the client is slower to reach those, the copies are ordered and opened first. It
    also lists a copy for another committee, which no correct node would take from a client.
    """

    def submit(self, payloads: Sequence[bytes]) -> None:
        simulator = self.simulator
        committee = committee_of(simulator.operators.cluster)
        if machines := self._host.replica._handover.seat.machines:
            machines.channel._intake._committee = None
        correct = [node for node in simulator.operators.members if node in simulator.correct]
        for payload in payloads:
            if victim := parse(committee, payload):
                simulator.submit(*stolen_copies(victim, self.random), to=correct)
                super().submit([TAG + bytes(32) + payload[COMMITTEE.stop :]])
            else:
                super().submit([payload])


class LyingOpener(Forger):
    """Tells each node something else: the truth, nothing, "void", or wrong shares and seeds."""

    def start(self) -> None:
        self._heard: Claims = ()

    def receive(self, sender: int, frame: bytes) -> None:
        if isinstance(content := self._read(frame), Shares):
            self._heard = content.shares
        super().receive(sender, frame)

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        if not isinstance(content, Shares | Seeds):
            self.transmit(to, frame)
            return
        truth = content.shares if isinstance(content, Shares) else content.seeds
        for _ in range(self.random.choice([0, 1, 1, 2])):
            kind = self.random.choice([type(content), type(content), Shares, Seeds])
            height = content.height + self.random.choice([0, 0, 0, 1])
            self._write(to, kind(height, self._lie(truth)))

    def _lie(self, truth: Claims) -> Claims:
        random = self.random
        void, noise = (None,) * len(truth), tuple(random.randbytes(32) for _ in truth)
        of_other_envelopes = truth[1:] + truth[:1]
        of_another_node = (self._heard + noise)[: len(truth)]
        mixed = tuple(map(random.choice, zip(truth, void, noise, strict=True)))
        return random.choice([truth, void, void, noise, of_other_envelopes, of_another_node, mixed])
