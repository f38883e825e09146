"""A scenario's wall clocks, and its demand for receipts."""

from functools import partial
from random import Random

from qofab._proofs.receipt import verify_receipt, verify_void
from qofab.events import Prove
from qofab.testing._simulator import SimulationError, Simulator

_START = 1_700_000_000


class WallClocks:
    """Correct clocks differ, and some are set back or forward once. Faulty ones are far off."""

    def __init__(self, random: Random, n: int, faulty: list[int]) -> None:
        skew = random.choice([0, 0.01, 30])
        self._offsets = [_START + random.uniform(-skew, skew) for _ in range(n)]
        for node in faulty:
            self._offsets[node] = random.choice([100, _START - 100, _START + 100, 2**42])
        self._jumps = [(random.uniform(0, 4), random.choice([0, 0, -60, 60])) for _ in range(n)]

    def __call__(self, node: int, now: float) -> float:
        moment, jump = self._jumps[node]
        return self._offsets[node] + now + (jump if now >= moment else 0)


def plan_proofs(simulator: Simulator, random: Random, duration: float) -> None:
    """Nodes ask for proofs in the midst of the faults, also of blocks that are yet to come."""
    for _ in range(random.randint(1, 12)):
        host, ask = simulator._host(random.choice(simulator.correct)), Prove(random.randint(1, 5))
        simulator.at(random.uniform(0, duration), partial(host.feed, ask))


def demand_receipts(simulator: Simulator, random: Random, timeout: float) -> None:
    """After the faults, any correct node must give the receipt of any payload."""
    cluster, delivered = simulator.cluster, simulator.delivered()
    for payload in random.sample(delivered, min(2, len(delivered))):
        receipt = simulator.receipt(payload, random.choice(simulator.correct), timeout)
        if not (verify_void if receipt.void else verify_receipt)(cluster, payload, receipt):
            raise SimulationError(f"seed {simulator.seed}: {receipt} fails", "receipts")
