"""The simulated applications' snapshots, and what must hold of outcomes, pruning and joining."""

from collections import defaultdict
from collections.abc import Callable
from hashlib import sha256

from qofab._ledger.outcomes import hashes_of
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.signed import OutcomeHashes
from qofab._sync.reader import Snapshot
from qofab.events import (
    Block,
    Diverged,
    Effect,
    Fetched,
    FetchSnapshot,
    Floors,
    Outcome,
    Proven,
    SaveSnapshot,
    Stranded,
    WrongOutcome,
)
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._simulator.host import Host


class Applications:
    """Every node's application, faulty ones too, saves snapshots and fetches one when stranded."""

    def __init__(
        self,
        timeline: Timeline,
        state: Callable[[int, Block], bytes | None] | None,
        on_snapshot: Callable[[int, Snapshot], object] | None,
    ) -> None:
        self._timeline = timeline
        self._correct = timeline.correct
        self._state, self._on_snapshot = state, on_snapshot
        self.outcomes: dict[int, tuple[Outcome, OutcomeHashes]] = {}
        self.proofs: dict[tuple[int, int], BlockReceipts] = {}
        self._released: defaultdict[int, int] = defaultdict(lambda: 1)
        self._fetching: set[int] = set()
        self._saved: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
        """For each height, the hash of what each correct node saved."""
        self._agreed_height = 0
        self._floors: dict[int, int] = {}

    def act(self, host: Host, effect: Effect) -> None:
        node = host.node
        match effect:
            case Block(ends_epoch=True) if self._state:
                if (data := self._state(node, effect)) is not None:
                    self.note(node, effect.height, data)
                    host.feed(SaveSnapshot(effect.height, data))
            case Stranded(int()):
                self.fetch(host)
            case Fetched() if node in self._correct:
                self._restore(node, host)
            case Diverged() if node in self._correct:
                if len(set(self._saved[effect.height].values())) == 1:
                    how = f"node {node} calls a deterministic application faulty"
                    raise ViolationError("snapshots", how)
            case WrongOutcome() if node in self._correct:
                raise ViolationError("same outcomes", f"correct node {node} takes itself for wrong")
            case Proven(outcome=True) if node in self._correct:
                proof = self.proofs[node, effect.height] = BlockReceipts.from_bytes(effect.receipts)
                if proof.signed.outcome != self.outcomes[effect.height][1]:
                    raise ViolationError("results", f"node {node} proves a false outcome")

    def check_outcome(self, node: int, height: int, outcome: Outcome) -> None:
        made = outcome, hashes_of(outcome)
        if node in self._correct and self.outcomes.setdefault(height, made) != made:
            raise ViolationError("same outcomes", f"node {node} differs at height {height}")

    def release(self, node: int, height: int) -> None:
        self._released[node] = max(self._released[node], height)

    def fetch(self, host: Host) -> None:
        self._fetching.add(host.node)
        host.feed(FetchSnapshot())

    def check_floors(self, node: int, floors: Floors) -> None:
        before, self._floors[node] = self._floors.get(node, 1), floors.floor
        if floors.floor > self._agreed_height + 1:
            raise ViolationError("pruning", f"node {node} prunes past the snapshots of a quorum")
        if floors.floor > max(self._released[node], before) and node not in self._fetching:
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
