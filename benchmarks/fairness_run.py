"""One run of the whole protocol in the simulator, and what is counted from it."""

from collections.abc import Mapping, Sequence
from functools import partial
from statistics import median
from typing import Any

from fairness_attack import ATTACKS, Attackers
from fairness_traffic import Latencies, Traffic

from qofab.testing import Adversary, Packet, Simulator
from qofab.testing.adversaries import FrontRunner, Silent

Row = dict[str, Any]

SCENARIOS = (*ATTACKS, "no faults", "f down")
ORDERS = ("paper", "stream", "sealed")
"""The two rules, and "stream" with every victim in an envelope."""
TURN = 0.02
GRACE = 2.0
"""A payload is due if it was sent at least this long before the load stops."""


def run(
    table: Latencies, scenario: str, order: str, n: int, rate: int, seconds: float, seed: int
) -> list[Row]:
    """A row for `order`. An attack on "stream" also gives the row of the leader-chosen order."""
    traffic = Traffic(table, n, seed)
    simulator = Simulator(
        n,
        seed=seed,
        rule="paper" if order == "paper" else "stream",
        delay=traffic.delay,
        adversaries=_faulty_nodes(scenario, (n - 1) // 3),
        turn=TURN,
    )
    simulator.submit(b"warm-up", to=simulator.correct)
    simulator.settle()
    attackers = Attackers(simulator, traffic, scenario)
    leaders = LeaderOrder(simulator, attackers)
    sent: dict[bytes, float] = {}
    envelopes: dict[bytes, bytes] = {}
    for contents, is_victim, time, arrivals in traffic.sendings(rate, simulator.now, seconds):
        payload = contents
        if is_victim and order == "sealed":
            payload = envelopes[contents] = simulator.seal(contents)
        sent[payload] = time
        for node in simulator.correct:
            simulator.at(arrivals[node], partial(simulator.submit, payload, to=[node]))
        if scenario in ATTACKS:
            attackers.expect(payload, is_victim, arrivals)
    simulator.run(seconds)
    due = [payload for payload, time in sent.items() if time <= simulator.now - GRACE]
    under_load = set(simulator.delivered())
    simulator.settle()
    simulator.settle()  # The last victims have only now been read, and their answers must land too.

    answers, fair_sets = attackers.answers, simulator.fair_sets()
    received = [simulator.receive_order(node) for node in simulator.correct]
    executed = [envelopes.get(payload, payload) for payload in simulator.opened()]
    cell = {"scenario": scenario, "n": n, "rate": rate}
    row = cell | count_races(answers, received, executed)
    row |= {
        "order": order,
        "tied": count_ties(answers, fair_sets),
        "reaction": median([attackers.reacted_at[v] - sent[v] for v in answers] or [0]),
        "longest_set": max(map(len, fair_sets)),
        "payloads": len(executed) - 1,
        "due": len(due),
        "on_time": len(under_load.intersection(due)),
        "latency": median(map(simulator.latency, sent or [b"warm-up"])),
    }
    if order == "stream" and scenario in ATTACKS:
        return [cell | count_races(answers, received, leaders.order()) | {"order": "leader"}, row]
    return [row]


def _faulty_nodes(scenario: str, f: int) -> dict[int, Adversary]:
    """Attackers lead every third round. Dead nodes lead first, so the warm-up sets them aside."""
    if scenario in ATTACKS:
        # `Attackers` makes the whole attack, so a front-runner only lists what reaches it.
        return {node: FrontRunner(lambda victim: None) for node in range(1, 3 * f, 3)}
    return {node: Silent() for node in range(f if scenario == "f down" else 0)}


class LeaderOrder:
    """The order of a chain without fairness that has the rounds and the leaders of this run.

    When a leader proposes, its block is all that it has listed and no earlier block holds.
    """

    def __init__(self, simulator: Simulator, attackers: Attackers) -> None:
        self._simulator = simulator
        self._attackers = attackers
        self._proposals: set[bytes] = set()
        self._blocks: list[bytes] = []
        simulator.network.scheduler = self._watch

    def order(self) -> list[bytes]:
        """A last block, of a correct leader, takes what a faulty one still held back."""
        rest = self._simulator.receive_order(self._simulator.correct[0])
        return list(dict.fromkeys(self._blocks + rest))

    def _watch(self, packet: Packet) -> float:
        if packet.kind == "Proposal" and packet.frame not in self._proposals:
            self._proposals.add(packet.frame)
            self._blocks += self._listed(packet.sender)
        return packet.delay

    def _listed(self, node: int) -> list[bytes]:
        if node in self._simulator.correct:
            return self._simulator.receive_order(node)
        return self._attackers.listed[node]


def count_races(
    answers: Mapping[bytes, Sequence[bytes]],
    received: Sequence[Sequence[bytes]],
    executed: Sequence[bytes],
) -> Row:
    """Each victim is a race, which the attacker wins if an answer is executed before the victim.

    A victim is outrun if some correct node received an answer first.
    """
    *lists, final = ({p: i for i, p in enumerate(order)} for order in (*received, executed))
    row = {"races": len(answers), "won": 0, "outrun": 0, "outrun_won": 0}
    for victim, own in answers.items():
        won = any(_before(answer, victim, final) for answer in own)
        outrun = any(_before(answer, victim, places) for answer in own for places in lists)
        row["won"] += won
        row["outrun"] += outrun
        row["outrun_won"] += outrun and won
    return row


def count_ties(
    answers: Mapping[bytes, Sequence[bytes]], fair_sets: Sequence[Sequence[bytes]]
) -> int:
    """The victims that share their fair set with an answer."""
    set_of = {payload: number for number, members in enumerate(fair_sets) for payload in members}
    return sum(set_of[victim] in map(set_of.get, own) for victim, own in answers.items())


def _before(a: bytes, b: bytes, places: Mapping[bytes, int]) -> bool:
    return places.get(a, len(places)) < places.get(b, len(places))
