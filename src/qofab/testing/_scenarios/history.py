"""A run with short epochs, in which nodes prune, sleep, crash, leave and join from snapshots."""

from collections.abc import Sequence
from functools import partial
from hashlib import sha256
from random import Random
from typing import Any

from qofab._base.limits import SNAPSHOT_PIECE
from qofab._host.application import Application
from qofab._sync.reader import Snapshot
from qofab.events import Block, Outcome, Prove
from qofab.testing._scenarios.changes import TIME_TO_RECOVER, ChangeScenario
from qofab.testing.adversaries._changes import LyingServer

_KEPT: Sequence[Sequence[int | None]] = [[0], [0], [0, 0, 1], [0, 0, 0, 1, 3, None]]
"""The heights that a node keeps before its snapshot. Each run draws from one of the lists."""
_CHANGES = {None: 11, "add": 2, "replace": 4, "replace two": 1, "remove": 2}


class _Digests(Application):
    """Its state is a hash of all its blocks. A faulty node's goes wrong at some height."""

    def __init__(self, size: int, wrong_at: int) -> None:
        self._size, self._wrong_at, self.state = size, wrong_at, bytes(32)

    def execute(self, block: Block) -> Outcome:
        mistake = bytes(block.height == self._wrong_at)
        self.state = sha256(self.state + block.delivery.digest + mistake).digest()
        return Outcome([entry.outcome.encode() for entry in block.entries], self.state)

    def snapshot(self) -> bytes:
        return self.state + bytes(self._size)

    def restore(self, snapshot: Snapshot) -> None:
        self.state = snapshot.read(32)


class _DigestsOnDisk(_Digests):
    def __init__(self, size: int, wrong_at: int, disk: dict[int, bytes]) -> None:
        super().__init__(size, wrong_at)
        self._disk, (self.height, self.state) = disk, max(disk.items())

    def commit(self) -> None:
        self._disk[self.height] = self.state


class HistoryScenario(ChangeScenario):
    """One node sleeps while the others prune. The members may change meanwhile, or afterwards."""

    _faulty_kinds = (*ChangeScenario._faulty_kinds, *[LyingServer] * 14)
    _paces = 14

    def _options(self) -> dict[str, Any]:
        random = self._history_random = Random(f"{self._random.random()} history")
        self._size = random.choices([0, 40, SNAPSHOT_PIECE + 1], [1, 17, 2])[0]
        self._kept: dict[int, int | None] = {}
        self._choices = random.choice(_KEPT)
        options = {
            "epoch_heights": random.choice([1, 2, 2, 2, 3]),
            "remember_epochs": random.choice([None, 0, 1, 1, 2]),
        }
        random = self._app_random = Random(f"{random.getstate()[1][:4]} application")
        self._disks: dict[int, dict[int, bytes]] = {}
        self._has_app = random.random() < 0.35
        if not self._has_app:
            return options | {"snapshot": self._snapshot, "on_snapshot": self._restored}
        seconds = random.choice([0, 0.01, 0.2])
        keep = random.choice([0, 0, 1, 3])
        return options | {"app": self._application, "keep_heights": keep, "app_seconds": seconds}

    def _application(self, node: int) -> Application:
        """Even nodes have a disk, which some starts find empty."""
        random = self._app_random
        wrong_at = random.randrange(12) if node in self._faulty else 0
        if node % 2:
            return _Digests(self._size, wrong_at)
        if node not in self._disks or random.random() < 0.2:
            self._disks[node] = {0: bytes(32)}
        return _DigestsOnDisk(self._size, wrong_at, self._disks[node])

    def run(self) -> None:
        simulator, random = self.simulator, self._random
        cluster = simulator.cluster
        self._facts.append(f"epochs of {cluster.epoch_heights}, window {cluster.remember_epochs}")
        self._facts += ["an application"] * self._has_app
        self._load(random.randint(0, 1))
        sleeper = random.choice(simulator.correct)
        is_cut_off = random.random() < 0.3
        simulator.submit(random.randbytes(8), to=[sleeper])
        simulator.run(random.uniform(0, 0.3) * self._pace)
        if is_cut_off:
            simulator.network.partition([sleeper])
        else:
            self._stopped.add(sleeper)
            simulator.crash(sleeper)
        kind = random.choices(list(_CHANGES), list(_CHANGES.values()))[0]
        self._load(1)
        if kind and (is_early := random.random() < 0.6):
            self._facts.append(f"node {sleeper} asleep")
            self._begin_change(kind)
        self._load(random.randint(1, 2))
        if random.random() < 0.85:
            simulator.run(3)  # Long enough for the others to stop waiting.
        simulator.network.heal()
        if not is_cut_off:
            self._stopped.remove(sleeper)
            simulator.restart(sleeper)
        if kind:
            if not is_early:
                self._begin_change(kind)
            self._await_change(cluster)
        self._load(random.randint(0, 1))
        simulator.network.loss *= random.random() < 0.2
        simulator.settle(TIME_TO_RECOVER)

    def _load(self, bursts: int) -> None:
        """Some payloads come again, inside the window or after it."""
        simulator, random = self.simulator, self._random
        for _ in range(bursts):
            self._submit()
            if random.random() < 0.3 and (delivered := simulator.delivered()):
                simulator.submit(random.choice(delivered))
            if self._has_app:
                host = simulator._host(self._app_random.choice(simulator.correct))
                host.feed(
                    Prove(max(len(simulator.blocks()) + self._app_random.randint(-2, 2), 1), True)
                )
            simulator.run(random.uniform(1, 3) * self._pace)

    def _begin_change(self, kind: str) -> None:
        """Some newcomers are faulty, and some ask for a snapshot at once."""
        simulator, random, operators = self.simulator, self._random, self.simulator.operators
        members, first = self._members(kind), len(simulator.keys)
        f = (len(members) - 1) // 3
        faulty = self._faulty_newcomer(members, f)
        self._facts.append(" ".join([kind, *(type(each).__name__ for each in faulty.values())]))
        successor = operators.successor(members, adversaries=faulty, f=f)
        for node in operators.members:
            self._soon(partial(self._insist, successor, node))
            if node not in members and node in simulator.correct:
                self._stop_when_retired(node)
        for node in range(first, len(simulator.keys)):
            if random.random() < 0.3:
                simulator._applications.fetch(simulator._host(node))

    def _snapshot(self, node: int, block: Block) -> bytes:
        """Most nodes keep nothing, and some keep a little or all. Faulty ones may sign lies."""
        random = self._history_random
        kept = self._kept.setdefault(node, random.choice(self._choices))
        if kept is not None:
            self.simulator.prune(node, block.height + 1 - kept)
        if node not in self.simulator.correct and random.random() < 0.1:
            return b"a lie"
        return (block.delivery.digest * (self._size // 32 + 1))[: self._size]

    def _restored(self, node: int, snapshot: Snapshot) -> None:
        self._facts.append(f"node {node} joins at height {snapshot.height}")
