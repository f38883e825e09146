"""What scenarios do to correct nodes: mistakes, hiccups, wrong clocks and demands for receipts."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from hashlib import sha256
from random import Random
from zlib import crc32

import attrs

from qofab._kernel.judge import Check
from qofab._proofs.receipt import verify_receipt, verify_repeat, verify_void
from qofab.events import Prove
from qofab.storage import MemoryStore
from qofab.testing._simulator.simulator import SimulationError, Simulator

_STALE_SEEDS = 0.25


@attrs.define
class _Validate:
    """One node's version of the cluster's rule."""

    usual: Check | None
    random: Random
    strict: bool = False
    error_rate: float = 0

    def __call__(self, payload: bytes) -> bool:
        if self.error_rate and self.random.random() < self.error_rate:
            raise MemoryError("planned by the scenario")
        if self.strict and crc32(payload) % 3 == 0:
            return False
        return self.usual is None or self.usual(payload)


def plan_mistakes(
    simulator: Simulator, random: Random, duration: float, usual: Check | None
) -> Iterator[str]:
    """Yields a few words on each."""

    def some_nodes() -> list[int]:
        return random.sample(simulator.correct, random.randint(1, len(simulator.correct)))

    def for_a_while(node: int, setting: str, value: float) -> float:
        start, end = sorted(random.uniform(0, duration) for _ in range(2))
        change = partial(setattr, rules[node], setting)
        simulator.at(random.choice([0, start]), partial(change, value))
        simulator.at(end, partial(change, False))
        simulator.set_validate(rules[node], [node])
        return end

    rules = {node: _Validate(usual, random) for node in simulator.correct}
    if random.random() < 0.2:
        for node in some_nodes():
            end = for_a_while(node, "strict", True)
            if random.random() < 0.5:
                simulator.at(end, partial(simulator.restart, node))
        yield "rules that differ"
    if random.random() < 0.15:
        for node in some_nodes():
            for_a_while(node, "error_rate", random.choice([0.1, 0.5, 1]))
        yield "passing exceptions"
    if random.random() < 0.15:
        for node in some_nodes():
            simulator.set_validate(rules[node], [node], seconds=random.choice([0.001, 0.01, 0.05]))
        yield "slow validate"
    if random.random() < 0.1:
        simulator.set_admit(lambda payload: crc32(payload) % 4 > 0, some_nodes())
        yield "admit"


def plan_stale_start(
    simulator: Simulator, duration: float, restart: Callable[[int], object]
) -> Iterator[str]:
    """In some runs a node starts on an older copy of its store, or on an empty one, for a while."""
    random = Random(f"{simulator.seed} stale store")
    if random.random() > _STALE_SEEDS:
        return
    copied, start = sorted(random.uniform(0, duration) for _ in range(2))
    is_empty, copies = random.random() < 0.3, {}

    def copy() -> None:
        copies.update({node: deepcopy(simulator.store(node)) for node in simulator.correct})

    def begin() -> None:
        members = [node for node in simulator.operators.members if node in simulator.correct]
        if running := [node for node in members if simulator._host(node).up]:
            node = random.choice(running)
            simulator.restart(node, store=copies.get(node, MemoryStore()))
            simulator.at(simulator.now + random.uniform(0.1, 3), partial(restart, node))

    if not is_empty:
        simulator.at(copied, copy)
    simulator.at(start, begin)
    yield f"{'empty' if is_empty else 'older'} store at {start:.2f} s"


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
    for sent in random.sample(delivered, min(2, len(delivered))):
        payload, receipt = sent, simulator.receipt(sent, random.choice(simulator.correct), timeout)
        if receipt.id != sha256(payload).digest():  # It is a repeat, and this is the first copy's.
            payload = simulator.blocks()[receipt.height - 1].delivery.payloads[receipt.position]
        check = verify_void if receipt.void else verify_repeat if receipt.repeat else verify_receipt
        if not check(cluster, payload, receipt):
            raise SimulationError(f"seed {simulator.seed}: {receipt} fails", "receipts")
