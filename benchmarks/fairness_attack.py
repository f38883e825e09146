"""The faulty nodes of the fairness benchmark, who answer a victim as soon as they can read it."""

import math
from collections.abc import Sequence
from functools import partial
from hashlib import sha256

from fairness_traffic import Traffic

from qofab.testing import Simulator

ATTACKS = ("front-run", "own cycle", "planted cycle", "faster path", "blind bet")

REACTION = 0.001
"""From the moment when a faulty node can read a victim until its answer leaves."""
HOLD_BACK = 0.3
"""Faulty nodes list the clients' payloads this late, and victims twice as late."""
FASTER = 0.5
"""The share of the usual delay that answers take on a faster path."""
GAP = 1e-6
"""By this much a planted payload reaches a node before the victim."""

Plan = dict[int, list[bytes]]
"""What each node is to be sent, in order."""


class Attackers:
    """They collude. Plain or sealed, a victim meets the same attack; only its moment differs."""

    def __init__(self, simulator: Simulator, traffic: Traffic, attack: str) -> None:
        self._simulator = simulator
        self._traffic = traffic
        self._attack = attack
        self._haste = FASTER if attack in ("faster path", "blind bet") else 1
        self._faulty = [n for n in range(simulator.cluster.n) if n not in simulator.correct]
        self._answered: dict[tuple[bytes, int], float] = {}
        """For a victim and a node, when the quickest answer so far arrives."""
        self.answers: dict[bytes, list[bytes]] = {}
        self.reacted_at: dict[bytes, float] = {}
        self.listed: dict[int, list[bytes]] = {node: [] for node in self._faulty}

    def expect(self, payload: bytes, is_victim: bool, arrivals: Sequence[float]) -> None:
        """A client's payload, or its envelope, will reach the nodes at these times."""
        if is_victim and self._attack == "planted cycle":
            plan = self._plant(payload, arrivals)
        elif is_victim:
            plan = self._answer(payload, count=4 if self._attack == "own cycle" else 1)
        for node in self._faulty:
            self._send(node, arrivals[node] + HOLD_BACK * (1 + is_victim), [payload])
            if is_victim:
                self._simulator.at(arrivals[node], partial(self._see, node, payload, plan))

    def _see(self, node: int, victim: bytes, plan: Plan) -> None:
        if self._attack == "blind bet":
            self._react(node, victim, plan)
        else:
            self._simulator.when_readable(victim, lambda _: self._react(node, victim, plan))

    def _react(self, by: int, victim: bytes, plan: Plan) -> None:
        now = self._simulator.now
        self.reacted_at.setdefault(victim, now)
        for node, payloads in plan.items():
            time = now + REACTION + self._haste * self._traffic.delay(by, node)
            if time < self._answered.get((victim, node), math.inf):
                self._answered[victim, node] = time
                self._send(node, time, payloads)

    def _answer(self, victim: bytes, count: int) -> Plan:
        """One answer, or four in a cycle: each group of nodes gets another rotation of them."""
        answers = [min(_spellings(b"answer %d" % i, victim), key=_id) for i in range(count)]
        self.answers[victim] = answers
        plan = dict.fromkeys(self._faulty, answers)
        for place, node in enumerate(self._simulator.correct):
            first = (1 + place % 3) % count
            plan[node] = answers[first:] + answers[:first]
        return plan

    def _plant(self, victim: bytes, arrivals: Sequence[float]) -> Plan:
        """Knowing when the victim v will come, put c and d just ahead of it; then answer with a.

        Thirds of the correct nodes list `v a c d`, `c d v a` and `d v a c`, the faulty `a c d v`.
        "paper" delivers this cycle from its lowest id, "stream" from the one after its lowest rank.
        """
        best = min if self._simulator.cluster.rule == "paper" else max
        a, c, d = (best(_spellings(name, victim), key=_id) for name in (b"a", b"c", b"d"))
        self.answers[victim] = [a]
        plan = {node: [a, c, d, victim] for node in self._faulty}
        thirds = [([c, d], [a]), ([], [a, c, d]), ([d], [a, c])]
        correct = sorted(self._simulator.correct, key=arrivals.__getitem__)
        for place, node in enumerate(correct):
            planted, plan[node] = thirds[3 * place // len(correct)]
            self._send(node, arrivals[node] - GAP, planted)
        return plan

    def _send(self, node: int, time: float, payloads: list[bytes]) -> None:
        def arrive() -> None:
            self._simulator.submit(*payloads, to=[node])
            if node in self.listed:
                self.listed[node] += payloads

        if payloads:
            self._simulator.at(time, arrive)


def _spellings(name: bytes, victim: bytes) -> list[bytes]:
    """The attacker picks the one with the id that suits it."""
    target = _id(victim).hex()[:16].encode()
    return [b"%s for %s, nonce %d" % (name, target, nonce) for nonce in range(256)]


def _id(payload: bytes) -> bytes:
    return sha256(payload).digest()
