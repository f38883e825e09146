"""A run in which the cluster changes under load, with faults aimed at the hand-over."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from random import Random
from typing import Any
from zlib import crc32

from qofab._base.settings import Settings
from qofab.cluster import Cluster, Limits
from qofab.errors import ConfigError
from qofab.testing import adversaries
from qofab.testing._scenarios.faults import WallClocks, plan_stale_start
from qofab.testing._scenarios.ordinary import SEALING_ADVERSARIES
from qofab.testing._simulator.actors import Adversary
from qofab.testing._simulator.simulator import Simulator

_SIZES = {1: 5, 2: 5, 3: 10, 4: 75, 5: 4.5, 7: 0.5}
_PROTOCOLS = {"pbft": 7, "async": 1, "host": 2}
_FAULTY: list[Callable[[], Adversary]] = [
    *[adversaries.Saboteur] * 5,
    *(adversaries.Silent, adversaries.Garbage, adversaries.Replayer, adversaries.Twins),
    *(adversaries.FalseClocks, adversaries.EquivocatingLeader),
]
_KINDS = {"same": 2, "replace": 4, "replace two": 1, "add": 2, "remove": 3, "parameters": 5}
_PARAMETERS = ("limits", "timestamps", "f", "kappa", "rule", "validate_version")
_VALIDATE = {
    0: None,
    1: lambda payload: crc32(payload) % 3 != 0,
    2: lambda payload: crc32(payload) % 3 != 1,
}
_WIDTHS = [0.25e6, 1e6, 10e6]
_MOST_NODES = 20
TIME_TO_RECOVER = 600


class ChangeScenario:
    """Each change begins once the one before is in force. Leavers stop as soon as they may."""

    _faulty_kinds = tuple(_FAULTY)
    _paces = 4
    """About how long a run takes."""

    def __init__(self, seed: int, consensus: str | None = None, narrow: bool = False) -> None:
        self._narrow = narrow
        random = self._random = Random(f"{seed} change scenario")
        n = random.choices(list(_SIZES), list(_SIZES.values()))[0]
        chosen = random.choices(list(_PROTOCOLS), list(_PROTOCOLS.values()))[0]
        sealing = self._sealing_random = Random(f"{seed} sealed")
        self._sealed = sealing.random() < 0.3
        self._sent: list[bytes] = []
        if self._sealed:
            attackers = [getattr(adversaries, name) for name in SEALING_ADVERSARIES]
            self._faulty_kinds = (*self._faulty_kinds, *attackers * (len(self._faulty_kinds) // 4))
        places = random.sample(range(n), random.choice([(n - 1) // 3] * 2 + [0]))
        faulty = {node: random.choice(self._faulty_kinds)() for node in sorted(places)}
        self._faulty = set(faulty)
        delay = random.choice([(0.02, 0.02), (0.001, 0.05), (0.001, 0.15)])
        self._pace = 10 * delay[1]
        self.simulator = Simulator(
            n,
            seed=seed,
            consensus=consensus or chosen,
            limits=random.choice([Limits(), Limits(pending_payloads=2)]),
            settings=Settings(view_timeout=random.choice([0.3, 1.0])),
            probation=random.random() < 0.5,
            delay=delay,
            loss=random.choice([0, 0, 0, 0.05, 0.2]),
            repeats=random.choice([0, 0, 0.1]),
            reorder=random.random() < 0.5,
            adversaries=faulty,
            turn=random.choice([0, 0.005, 0.02]),
            timestamps=random.random() < 0.3,
            clock=WallClocks(random, _MOST_NODES, list(faulty)),
            block_version=sealing.choice([1, 2, 2, 2]),
            **self._options(),
        )
        self._facts = [f"n={n} {consensus or chosen}", f"loss {self.simulator.network.loss:.0%}"]
        self._facts += [f"node {node} {type(each).__name__}" for node, each in faulty.items()]
        self._facts += ["sealed"] * self._sealed
        self._crashes = random.choice([0, 0, 1, 2, 4])
        self._stopped: set[int] = set()
        self._gone: set[int] = set()
        """The leavers among those, which never start again."""
        self.simulator._timeline.on_step = self._maybe_crash
        self._facts += plan_stale_start(self.simulator, self._paces * self._pace, self._restart)

    def __str__(self) -> str:
        return ", ".join(self._facts)

    def _options(self) -> dict[str, Any]:
        """Further keywords of the simulator."""
        random = self._random
        self._narrow |= random.random() < 0.1
        speeds = [random.choice([1, 1, 0.2, 0.02]) for _ in range(5)]
        return {
            "rule": "paper" if random.random() < 0.2 else "stream",
            "validate": _VALIDATE,
            "allow_sealed": True,
            "cpu": lambda node: speeds[node % len(speeds)] if self._narrow else None,
        }

    def run(self) -> None:
        simulator, random = self.simulator, self._random
        self._facts.append(simulator.cluster.rule)
        if self._narrow:
            self._narrow_the_links()
        if random.random() < 0.3:
            self._submit()
            simulator.run(random.uniform(0, 2) * self._pace)
        for changes_left in reversed(range(random.choices([1, 2, 3], [86, 12, 2])[0])):
            self._change(is_last=not changes_left)
        if random.random() < 0.4:
            self._submit()
        simulator.network.loss *= random.random() < 0.2
        simulator.settle(TIME_TO_RECOVER)
        if random.random() < 0.3 and (delivered := simulator.delivered()):
            simulator.receipt(random.choice(delivered), random.choice(self._correct_members()))

    def _narrow_the_links(self) -> None:
        """A burst of large payloads fills some of them, and is still waiting at the change."""
        simulator, random = self.simulator, self._random
        widths, count = random.sample(_WIDTHS, random.choice([1, 3])), random.randint(1, 4)
        simulator.network.bandwidth = lambda sender, to: widths[(sender + 2 * to) % len(widths)]
        if random.random() < 0.25:
            simulator.network.queue_bytes = 2**16
        size = min(int(min(widths) / 8 * random.uniform(0.2, 2) / count), 2**18)
        burst = [random.randbytes(size) for _ in range(count)]
        self._soon(partial(simulator.submit, *burst, to=[random.choice(simulator.correct)]))
        self._facts.append(f"links from {min(widths) / 1e6:g} Mbit/s, {count} payloads of {size} B")

    def _change(self, *, is_last: bool) -> None:
        simulator, random = self.simulator, self._random
        operators, before = simulator.operators, simulator.operators.cluster
        rivals = [self._successor(is_last) for _ in range(random.choices([1, 2], [3, 1])[0])]
        for node in operators.members:
            for successor in random.sample(rivals, len(rivals)):
                self._soon(partial(self._insist, successor, node))
        if len(rivals) > 1 and random.random() < 0.5:
            self._soon(partial(self._withdraw, rivals[1], random.choice(operators.members)))
        for _ in range(random.choice([1, 1, 2])):
            self._soon(self._submit, 1.5)
        if random.random() < 0.4:
            self._interrupt()
        self._await_change(before)
        for node in set(simulator._timeline.nodes(-2)).difference(operators.members):
            if node in simulator.correct:
                self._stop_when_retired(node)
        simulator.run(random.choice([0, 0.3, 1]) * self._pace)

    def _successor(self, is_last: bool) -> Cluster:
        simulator, random = self.simulator, self._random
        cluster = simulator.operators.cluster
        kind = random.choices(list(_KINDS), list(_KINDS.values()))[0]
        members = self._members(kind)
        largest, faults = (len(members) - 1) // 3, self._faults(members)
        names = random.sample(_PARAMETERS, 2 if kind == "parameters" else random.random() < 0.3)
        f = random.randint(faults, largest) if "f" in names else largest
        most_kappa = len(members) - 2 * f - 1
        choices = {
            "f": f,
            "kappa": random.randint(0, most_kappa),
            "limits": Limits(max_payload=random.choice([16, 2**21]), pending_payloads=3),
            "timestamps": not cluster.timestamps,
            "rule": "paper" if cluster.rule == "stream" else "stream",
            "validate_version": (cluster.validate_version + 1) % len(_VALIDATE),
        }
        changes: dict[str, Any] = {"f": f, "kappa": min(cluster.kappa, most_kappa)}
        changes |= {name: choices[name] for name in names}
        if kind == "parameters" and cluster.consensus != "host" and random.random() < 0.15:
            changes["consensus"] = "pbft" if cluster.consensus == "async" else "async"
        faulty = self._faulty_newcomer(members, f)
        if is_last and (faults or faulty):
            changes["rule"] = "stream"  # "paper" promises delivery only if all nodes are correct.
        facts = [name for name, value in changes.items() if value != getattr(cluster, name)]
        self._facts.append(" ".join([kind, *facts, *(type(a).__name__ for a in faulty.values())]))
        return simulator.operators.successor(members, adversaries=faulty, **changes)

    def _members(self, kind: str) -> list[int]:
        random, operators = self._random, self.simulator.operators
        members, n, newcomer = operators.members, operators.cluster.n, len(self.simulator.keys)
        if kind.startswith("replace") and n > 1:
            leaving = min(n - operators.cluster.f - 1, 2) if kind == "replace two" else 1
            for node, place in enumerate(random.sample(range(n), leaving), newcomer):
                members[place] = node
        elif kind in ("add", "replace"):
            members.insert(random.randint(0, n), newcomer)
        elif kind == "remove" and n > 1:
            fewer = random.sample(members, n - 1)
            return fewer if 3 * self._faults(fewer) < n - 1 else members
        return members

    def _faults(self, members: list[int]) -> int:
        return len(self._faulty.intersection(members))

    def _faulty_newcomer(self, members: list[int], f: int) -> dict[int, Adversary]:
        newcomer, random = len(self.simulator.keys), self._random
        if newcomer in members and self._faults(members) < f and random.random() < 0.5:
            self._faulty.add(newcomer)
            return {newcomer: random.choice(self._faulty_kinds)()}
        return {}

    def _await_change(self, before: Cluster) -> None:
        operators = self.simulator.operators
        self.simulator.run_until(lambda: operators.cluster != before, TIME_TO_RECOVER)
        for node in operators.members:
            self._insist(operators.cluster, node)  # It may still lack its coin share.

    def _insist(self, successor: Cluster, node: int) -> None:
        """An operator tries until the approval is stored, or another successor has won."""
        simulator, timeline = self.simulator, self.simulator._timeline
        is_open = successor.parent == simulator.operators.cluster.identity
        is_needed = is_open or (successor.coin_keys and successor in timeline.clusters)
        if is_needed and node in timeline.nodes() and node not in timeline.approved[successor]:
            with suppress(ConfigError):  # The node has yet to hear of the change before.
                simulator.operators.approve(successor, [node])
            if node in simulator.correct:
                simulator._clock.after(self._pace, self._insist, successor, node)

    def _withdraw(self, successor: Cluster, node: int) -> None:
        with suppress(ConfigError):  # It is too late.
            self.simulator.operators.withdraw(successor, [node])

    def _submit(self) -> None:
        simulator, random = self.simulator, self._random
        members = simulator.operators.members
        payloads = [
            random.randbytes(random.choice([8, 8, 24])) for _ in range(random.randint(1, 3))
        ]
        if self._sealed and simulator.operators.cluster.limits.max_payload > 16:
            payloads += self._sealing_random.sample(self._sent, min(len(self._sent), 2))
            self._sent += payloads[:2]
            payloads[::2] = map(simulator.seal, payloads[::2])
        to = random.choice([members, [random.choice(self._correct_members())]])
        simulator.submit(*payloads, to=to, spread=random.choice([0, self._pace / 10]))

    def _interrupt(self) -> None:
        """Some nodes miss a part of the change, or all of it."""
        simulator, random = self.simulator, self._random
        start = simulator.now + random.uniform(0, 1.5) * self._pace
        end = start + random.uniform(0.2, 4) * self._pace
        nodes = random.sample(
            simulator.correct, min(random.choice([1, 1, 2]), len(simulator.correct))
        )
        if random.random() < 0.6:
            one_way = random.random() < 0.3
            simulator.at(start, partial(simulator.network.partition, nodes, one_way=one_way))
            simulator.at(end, simulator.network.heal)
            self._facts.append(f"partition of {nodes}")
        else:
            simulator.at(start, partial(simulator.crash, nodes[0]))
            simulator.at(end, partial(self._restart, nodes[0]))
            self._facts.append(f"node {nodes[0]} sleeps")

    def _maybe_crash(self, node: int) -> None:
        """A node has stored a step of the hand-over, and is about to act on it."""
        simulator, random = self.simulator, self._random
        if not self._crashes or random.random() > 0.15:
            return
        self._crashes -= 1
        everyone = random.random() < 0.25
        for victim in simulator.correct if everyone else [node]:
            simulator.crash(victim, random.randint(victim == node, random.choice([4, 8, 16])))
            self._soon(partial(self._restart, victim))
        self._facts.append(f"{'all crash' if everyone else 'crash'} at {simulator.now:.2f} s")

    def _restart(self, node: int) -> None:
        if node not in self._stopped:
            self.simulator.restart(node)

    def _stop_when_retired(self, node: int) -> None:
        simulator = self.simulator
        if simulator._host(node).up and simulator.statistics(node).standing == "retired":
            self._stopped.add(node)
            simulator.crash(node)
            self._gone.add(node)
            self._give_newer_files()
        else:
            simulator._clock.after(self._pace / 4, self._stop_when_retired, node)

    def _give_newer_files(self) -> None:
        """The manual's way out for a laggard, once all the correct nodes that it knows are gone."""
        simulator, newest = self.simulator, self.simulator.operators.cluster
        for node in self._correct_members():
            host = simulator._host(node)
            cluster = host.replica.cluster
            known = set(map(simulator._timeline.node_of, cluster.members)) & set(simulator.correct)
            if cluster.generation < newest.generation and known - self._gone == {node}:
                self._facts.append(f"a newer file for node {node}")
                simulator._files[node] = newest, simulator.keys[node]
                if host.up:
                    simulator.restart(node)

    def _correct_members(self) -> list[int]:
        return [node for node in self.simulator.operators.members if node in self.simulator.correct]

    def _soon(self, action: Callable[[], object], paces: float = 1) -> None:
        self.simulator.at(self.simulator.now + self._random.uniform(0, paces) * self._pace, action)
