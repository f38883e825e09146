"""The simulated applications' snapshots, and what must hold of pruning and joining."""

from collections import defaultdict
from collections.abc import Callable
from hashlib import sha256

from qofab._sync.reader import Snapshot
from qofab.events import (
    Block,
    Diverged,
    Effect,
    Fetched,
    FetchSnapshot,
    Floors,
    SaveSnapshot,
    Stranded,
)
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.host import Host


class Applications:
    """Every node's application, faulty ones too, saves snapshots and fetches one when stranded."""

    def __init__(
        self,
        timeline: Timeline,
        correct: list[int],
        state: Callable[[int, Block], bytes | None] | None,
        on_snapshot: Callable[[int, Snapshot], object] | None,
    ) -> None:
        self._timeline = timeline
        self._correct = correct
        self._state, self._on_snapshot = state, on_snapshot
        self.released: defaultdict[int, int] = defaultdict(lambda: 1)
        self._fetching: set[int] = set()
        self._saved: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
        """For each height, the hash of what each correct node saved."""
        self._agreed_height = 0
        self._floors: dict[int, int] = {}

    def act(self, node: int, host: Host, effect: Effect) -> None:
        match effect:
            case Block(ends_epoch=True) if self._state:
                if (data := self._state(node, effect)) is not None:
                    self.note(node, effect.height, data)
                    host.feed(SaveSnapshot(effect.height, data))
            case Stranded(int()):
                self.fetch(node, host)
            case Fetched() if node in self._correct:
                self._restore(node, host)
            case Diverged() if node in self._correct:
                if len(set(self._saved[effect.height].values())) == 1:
                    how = f"node {node} calls a deterministic application faulty"
                    raise ViolationError("snapshots", how)

    def fetch(self, node: int, host: Host) -> None:
        self._fetching.add(node)
        host.feed(FetchSnapshot())

    def check_floors(self, node: int, floors: Floors) -> None:
        before, self._floors[node] = self._floors.get(node, 1), floors.floor
        if floors.floor > self._agreed_height + 1:
            raise ViolationError("pruning", f"node {node} prunes past the snapshots of a quorum")
        if floors.floor > max(self.released[node], before) and node not in self._fetching:
            raise ViolationError("pruning", f"node {node} prunes what its host has not released")

    def note(self, node: int, height: int, data: bytes) -> None:
        if node in self._correct:
            self._saved[height][node] = sha256(data).digest()
            # The next epoch's members sign, and they may be fewer.
            least = min(cluster.quorum - cluster.f for cluster in self._timeline.clusters)
            if len(self._saved[height]) >= least:
                self._agreed_height = max(self._agreed_height, height)

    def _restore(self, node: int, host: Host) -> None:
        self._fetching.discard(node)
        snapshot = host.replica.snapshot()
        if not snapshot or sha256(snapshot.read()).digest() not in (
            self._saved[snapshot.height].values()
        ):
            raise ViolationError("snapshots", f"node {node} has one that no correct node saved")
        if self._on_snapshot and (unread := host.replica.snapshot()):
            self._on_snapshot(node, unread)
