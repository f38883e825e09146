"""A run's chain of clusters, and what must hold of each change.

The simulator numbers nodes for life: the first members from 0, then each newcomer in turn.
"""

from collections import defaultdict
from collections.abc import Callable

from qofab._base.codec import decode
from qofab._kernel import keys
from qofab._kernel.wire import read_header
from qofab._ledger.lineage import _ClosingRecord
from qofab._proofs.closing import Closing
from qofab.cluster import Cluster, Member, NodeKey
from qofab.events import Deliver, Persist
from qofab.testing._checkers import ViolationError

_STEPS = (
    keys.MANDATE,
    keys.ENDING,
    keys.PLACE,
    keys.INHERITED,
    keys.BACKLOG,
    keys.DROPPED,
    keys.RETIRED,
    keys.SNAPSHOTS,
    keys.INSTALL,
)


class Timeline:
    def __init__(self, first: Cluster, keys: list[NodeKey], correct: list[int]) -> None:
        self.keys, self.correct = keys, correct
        self.clusters = [first]
        """By epoch, as far as some correct node has stored the closing certificates."""
        self.members = list(first.members)
        self._nodes = {member.public_key: node for node, member in enumerate(first.members)}
        self.ever_approved: defaultdict[Cluster, set[int]] = defaultdict(set)
        self.approved: defaultdict[Cluster, set[int]] = defaultdict(set)
        """Stored, and not withdrawn."""
        self.on_step: Callable[[int], object] = lambda node: None
        """Is called when a correct node has stored a step of a hand-over."""
        self._closings: list[bytes] = []

    def add(self, member: Member) -> None:
        self._nodes[member.public_key] = len(self.members)
        self.members.append(member)

    def node_of(self, member: Member) -> int:
        return self._nodes[member.public_key]

    def nodes(self, epoch: int = -1) -> list[int]:
        """The members of an epoch, in their order there."""
        return list(map(self.node_of, self.clusters[epoch].members))

    def cluster_of(self, frame: bytes) -> Cluster:
        """That of the epoch which the frame names, or else the first."""
        if len(self.clusters) == 1:
            return self.clusters[0]
        epoch = read_header(self.clusters[0], frame)[0]
        return self.clusters[epoch if epoch < len(self.clusters) else 0]

    @property
    def may_end(self) -> bool:
        return bool(self.ever_approved or self.clusters[0].epoch_heights)

    @property
    def change_is_due(self) -> bool:
        cluster = self.clusters[-1]
        return any(
            successor.parent == cluster.identity
            and len(nodes & {*self.nodes()} & {*self.correct}) >= cluster.quorum
            for successor, nodes in self.approved.items()
        )

    def stored(self, node: int, effect: Persist, chain: list[Deliver]) -> None:
        if not self.may_end:
            return
        for key, record in effect.records:
            if record and key.startswith(keys.CLOSING):
                self._check(node, Closing.from_bytes(decode(_ClosingRecord, record).closing), chain)
        if any(key.startswith(_STEPS) for key, _ in effect.records):
            self.on_step(node)

    def _check(self, node: int, closing: Closing, chain: list[Deliver]) -> None:
        epoch, last, where = closing.epoch, closing.header, f"epoch {closing.epoch} at node {node}"
        if epoch < len(self._closings):
            if closing.statement.digest != self._closings[epoch]:
                raise ViolationError("one successor", f"{where} has another closing certificate")
            return
        cluster = self.clusters[epoch]
        ends = [delivery for delivery in chain if not delivery.payloads][epoch : epoch + 1]
        if [(end.height, end.digest) for end in ends] != [(last.height, last.digest)]:
            raise ViolationError("one successor", f"{where} closes at the wrong block")
        if closing.successor:
            approved = self.ever_approved.get(closing.successor, set())
            willing = [each in approved or each not in self.correct for each in self.nodes(epoch)]
            if sum(willing) < cluster.quorum:
                raise ViolationError("approval", f"{where} has a successor that no quorum approved")
        self._closings.append(closing.statement.digest)
        self.clusters.append(closing.next_cluster(cluster))
