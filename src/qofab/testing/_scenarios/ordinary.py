"""A whole run from one seed: the cluster, its load and its faults; then a healed network."""

from collections.abc import Callable
from functools import partial
from random import Random

from qofab._base.settings import Settings
from qofab.cluster import Limits
from qofab.testing import adversaries
from qofab.testing._scenarios.faults import (
    WallClocks,
    demand_receipts,
    plan_mistakes,
    plan_proofs,
    plan_stale_start,
)
from qofab.testing._simulator.actors import Adversary
from qofab.testing._simulator.simulator import SimulationError, Simulator
from qofab.testing.clients import cheating_client, cycle_client, partial_client, steady_client

_SIZES = dict(enumerate([3, 4, 5, 73, 5, 3, 5, 0.5, 0.3, 0.6, 0.2, 0.1, 0.3], 1))
"""Percentages. A run's cost grows with the cube of n, so large clusters are rare."""
_PROTOCOLS = {"pbft": 6, "async": 3, "host": 1}
SEALING_ADVERSARIES = ("LyingJudge", "LyingOpener", "PayloadReplayer", "Thief", "VoucherThief")
_SET_APART = ("FalseWitness", "Flooder", "Saboteur", *SEALING_ADVERSARIES)
_TIME_TO_RECOVER = 600
_NARROW_SEEDS = 0.1
_LONG_SEEDS = 0.1
"""The others have a few payloads, so that many combinations of faults are tried in little time."""
_WIDTHS = [0.25e6, 1e6, 2e6, 10e6]
_SPEEDS = [1, 1, 1, 0.2, 0.02]


class Scenario:
    """Faults go on for a few seconds while safety is checked; then all must be delivered."""

    def __init__(self, seed: int, consensus: str | None = None, narrow: bool = False) -> None:
        random = self._random = Random(f"{seed} scenario")
        n = random.choices(list(_SIZES), list(_SIZES.values()))[0]
        f = (n - 1) // 3 if random.random() < 0.9 else random.randint(0, (n - 1) // 3)
        kappa = random.choice([0, 0, random.randrange(n - 2 * f)])
        rule = "stream" if random.random() < 0.8 else "paper"
        chosen = random.choices(list(_PROTOCOLS), list(_PROTOCOLS.values()))[0]
        self._sealed = Random(f"{seed} sealed").random() < 0.3
        chain = self._chain_random = Random(f"{seed} chain")
        timestamps, self._receipts = chain.random() < 0.4, chain.random() < 0.4
        faulty = self._adversaries(n, f)
        most = 1200 if self._sealed else 64
        few_bytes = Limits(max_payload=most, pending_bytes=3 * most + 8)
        long = Random(f"{seed} length").random() < _LONG_SEEDS
        self._counts = (2, 15) if long else (1, 3)
        self._duration = random.uniform(0.5, 4) if long else random.uniform(0.3, 1.5)
        links = Random(f"{seed} links")
        narrow = links.random() < _NARROW_SEEDS or narrow
        speeds = [links.choice(_SPEEDS) if narrow else None for _ in range(n)]
        mistakes = Random(f"{seed} mistakes")
        validate = mistakes.choice([None, lambda payload: not payload.endswith(b"7")])
        self.simulator = Simulator(
            n,
            seed=seed,
            f=f,
            kappa=kappa,
            rule=rule,
            consensus=consensus or chosen,
            limits=random.choice(
                [
                    Limits(),
                    Limits(pending_payloads=4),
                    few_bytes,
                ]
            ),
            settings=Settings(
                round_threshold=random.choice([1, 1, 1, 20]),
                view_timeout=random.choice([0.05, 0.3, 1.0, 1.0]),
            ),
            validate=validate,
            allow_sealed=True,
            probation=mistakes.random() < 0.3,
            delay=random.choice([(0.02, 0.02), (0.001, 0.05), (0.02, 0.15), (0.001, 0.4)]),
            loss=random.choice([0, 0, 0.05, 0.3]),
            repeats=random.choice([0, 0, 0.1]),
            reorder=random.random() < 0.5,
            adversaries=faulty,
            turn=random.choice([0, 0.002, 0.01]),
            cpu=speeds.__getitem__,
            timestamps=timestamps,
            clock=WallClocks(chain, n, list(faulty)),
        )
        self._facts = [f"n={n} f={f} kappa={kappa} {rule} {consensus or chosen}"]
        self._facts += [f"node {node} {type(each).__name__}" for node, each in faulty.items()]
        self._facts.append(f"loss {self.simulator.network.loss:.0%}")
        if timestamps:
            self._facts.append("timestamps")
        if self._receipts:
            self._facts.append("receipts")
            plan_proofs(self.simulator, chain, self._duration)
        self._facts += plan_mistakes(self.simulator, mistakes, self._duration, validate)
        self._facts += plan_stale_start(self.simulator, self._duration, self.simulator.restart)
        self._add_load()
        if narrow:
            self._narrow_the_links(links)
        for _ in range(random.choice([0, 1, 2, 4])):
            self._add_fault()
        self.simulator.at(self._duration, self._heal)

    def __str__(self) -> str:
        return ", ".join(self._facts)

    def run(self) -> None:
        simulator = self.simulator
        simulator.run(self._duration)
        # The paper promises delivery only if all nodes are correct and the load stops.
        promised = simulator.cluster.rule == "stream" or len(simulator.correct) == len(
            simulator.keys
        )
        try:
            simulator.settle(_TIME_TO_RECOVER if promised else 5)
        except SimulationError as error:
            if promised or error.violated != "delivery":
                raise
        if self._receipts:
            demand_receipts(simulator, self._chain_random, _TIME_TO_RECOVER)

    def _adversaries(self, n: int, f: int) -> dict[int, Adversary]:
        random = self._random
        kinds: list[Callable[[], Adversary]] = [
            getattr(adversaries, name) for name in adversaries.__all__ if name not in _SET_APART
        ]
        kinds += [partial(adversaries.Twins, leak=0.2), partial(adversaries.Flooder, 3, 1)]
        if self._sealed:
            kinds += [getattr(adversaries, name) for name in SEALING_ADVERSARIES] * 5
        if self._receipts:
            kinds += [adversaries.FalseWitness] * 4
        if random.random() < 0.5:
            kinds = [random.choice(kinds)]
        count = random.choice([f, f, f, random.randint(0, f)])
        return {node: random.choice(kinds)() for node in sorted(random.sample(range(n), count))}

    def _add_load(self) -> None:
        random, simulator = self._random, self.simulator
        clients: list[Callable[[Simulator, int, float], object]]
        clients = random.sample([steady_client, partial_client, cycle_client], 2)
        if self._sealed:
            # With a wide spread, a thief has its copies opened before the victim is ordered.
            spread = random.choice([0.01, 0.3, 2])
            clients[1:] = cheating_client, partial(steady_client, spread=spread, sealed=True)
            self._facts.append("sealed")
        for client in clients:
            count = random.randint(*self._counts)
            rate = random.choice([max(count, 8) / self._duration, 30, 1000])
            start = random.choice([0, random.uniform(0, self._duration)])
            simulator.at(start, partial(client, simulator, count, rate))

    def _narrow_the_links(self, random: Random) -> None:
        """The links are alike or mixed, and one burst of large payloads fills some for seconds."""
        simulator, nodes = self.simulator, range(self.simulator.cluster.n)
        widths = random.sample(_WIDTHS, random.choice([1, 1, len(_WIDTHS)]))
        table = [[random.choice(widths) for _ in nodes] for _ in nodes]
        simulator.network.bandwidth = lambda sender, to: table[sender][to]
        if random.random() < 0.25:
            simulator.network.queue_bytes = 2**16
        count = random.randint(1, 8)
        size = int(min(widths) / 8 * random.uniform(0.2, 4) / count)
        size = min(size, simulator.cluster.limits.max_payload)
        to = random.choice([[random.choice(simulator.correct)], [random.choice(nodes)], nodes])
        burst = partial(steady_client, simulator, count, 1000, size=size, to=to)
        simulator.at(random.uniform(0, self._duration), burst)
        self._facts.append(f"links from {min(widths) / 1e6:g} Mbit/s, {count} payloads of {size} B")

    def _add_fault(self) -> None:
        random, simulator = self._random, self.simulator
        start, end = sorted(random.uniform(0, self._duration) for _ in range(2))
        kind = random.choice(
            ["partition", "one-way partition", "pause", "crash", "crash", "blackout"]
        )
        nodes = random.sample(simulator.correct, random.randint(1, len(simulator.correct)))
        if "partition" in kind:
            one_way = kind != "partition"
            simulator.at(start, partial(simulator.network.partition, nodes, one_way=one_way))
            simulator.at(end, simulator.network.heal)
        elif kind == "pause":
            simulator.at(start, partial(simulator.pause, nodes[0]))
            simulator.at(end, partial(simulator.resume, nodes[0]))
        else:
            for node in nodes if kind == "crash" else simulator.correct:
                effects = random.randrange(12) if kind == "crash" else None
                simulator.at(start, partial(simulator.crash, node, effects))
                simulator.at(random.uniform(start, end), partial(simulator.restart, node))
        self._facts.append(f"{kind} at {start:.2f} s")

    def _heal(self) -> None:
        """Most runs lose no more frames. The others must finish in spite of the loss."""
        if self._random.random() < 0.8:
            self.simulator.network.loss = 0
