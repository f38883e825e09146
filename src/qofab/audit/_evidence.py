"""A store's epochs, decisions and batches, each handed out only once its signatures hold."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qofab._base.ids import split_ids
from qofab._base.limits import BATCHES_AHEAD, DECISIONS_A_PIECE
from qofab._kernel.journal import Journal
from qofab._ledger import lineage
from qofab._ledger.lineage import window_of
from qofab._ledger.outline import outline_at
from qofab._ledger.sequencer import Sequencer, StoredLedger
from qofab._proofs.closing import Closing
from qofab._proofs.header import Header
from qofab.audit._results import Record
from qofab.bcch._history import ListStore
from qofab.bcch._messages import NO_BATCH, Batch
from qofab.cluster import Cluster
from qofab.errors import StoreError
from qofab.ordering._cuts import is_valid_proposal, read_value
from qofab.vbc._decision import Decision, decision_key


class FindingError(Exception):
    """The arguments are the kind of record and what is wrong with it."""

    def __init__(self, record: Record, problem: str) -> None:
        super().__init__(record, problem)


@contextmanager
def reading(record: Record, name: str) -> Iterator[None]:
    """Damage that the store itself notices is a finding too."""
    try:
        yield
    except StoreError as error:
        raise FindingError(record, f"{name} cannot be read: {error}") from error


def batch_name(sender: int, label: int) -> str:
    return f"batch {label} of node {sender}'s list"


def decision_name(round: int) -> str:
    return f"the decision of round {round}"


class Evidence:
    """Reads the decisions, and each list, from the start of one epoch."""

    def __init__(self, cluster: Cluster, journal: Journal, rounds: range) -> None:
        self._cluster = cluster
        self._journal = journal
        self._stop = rounds.stop
        self.round = rounds.start - 1
        self.has_mandate = False
        """Whether a decision has named a successor."""
        self.lengths = [0] * cluster.n
        self.clocks = [(0,) * cluster.n] * cluster.n
        """The last vector clock that each node signed in a decision."""
        self._tips = [NO_BATCH] * cluster.n
        self._lists = ListStore(journal, cluster.epoch)
        self._proven: list[list[tuple[Batch, bytes]]] = [[] for _ in range(cluster.n)]
        """Each list's next batches and their digests, as far as the last proof that was read."""

    def next_value(self) -> bytes | None:
        """The value of the next round, if the store has one."""
        if (round := self.round + 1) >= self._stop:
            return None
        name = decision_name(round)
        with reading("decision", name):
            decision = self._journal.get(decision_key(round), Decision)
        if decision is None:
            later = range(round + 1, min(round + DECISIONS_A_PIECE, self._stop))
            if any(map(self.holds_decision, later)):
                raise FindingError("decision", f"{name} is missing, but a later one is there")
            return None
        if decision.round != round:
            raise FindingError("decision", f"{name} is replaced by that of round {decision.round}")
        if not decision.is_certified(self._cluster):
            raise FindingError("decision", f"{name} is not what a quorum signed")
        if not is_valid_proposal(self._cluster, round, decision.value):
            raise FindingError("decision", f"{name} does not hold n - f signed vector clocks")
        motion = read_value(decision.value)
        self.has_mandate |= motion.mandate is not None
        for row in motion.rows:
            self.clocks[row.signer] = row.clock
        self.round = round
        return decision.value

    def next_batch(self, sender: int) -> Batch | None:
        """The next batch of a list, if the store has one."""
        label, proven = self.lengths[sender], self._proven[sender]
        name = batch_name(sender, label)
        if not proven:
            if not self._holds_batch(sender, label):
                if any(self._holds_batch(sender, label + i) for i in range(1, BATCHES_AHEAD)):
                    raise FindingError("batch", f"{name} is missing, but a later one is there")
                return None
            with reading("batch", name):
                proof = self._lists.proof(sender, label)
            if ((first := proof.batches[0]).sender, first.label) != (sender, label):
                other = batch_name(first.sender, first.label)
                raise FindingError("batch", f"{name} is replaced by {other}")
            if (digests := proof.digests(self._cluster)) is None:
                raise FindingError("batch", f"{name} is not what its sender and a quorum signed")
            proven += zip(proof.batches, digests, strict=True)
        batch, digest = proven.pop(0)
        if batch.previous != self._tips[sender]:
            raise FindingError("batch", f"{name} does not follow from the batch before it")
        self.lengths[sender], self._tips[sender] = label + 1, digest
        return batch

    def estimate_last_round(self) -> int:
        """The last decision of the epoch, if none is missing. It checks none."""
        rounds = range(self.round + 1, self._stop)
        return self.round + bisect_left(rounds, True, key=lambda r: not self.holds_decision(r))

    def holds_decision(self, round: int) -> bool:
        return self._holds(decision_key(round))

    def _holds_batch(self, sender: int, label: int) -> bool:
        return any(map(self._holds, self._lists.keys_of(sender, label)))

    def _holds(self, key: bytes) -> bool:
        try:
            return self._journal.store.get(key) is not None
        except StoreError:
            return True


class StoredEpoch(NamedTuple):
    cluster: Cluster
    before: Closing | None
    """The certificate of the epoch before. It says where this one starts."""

    def sequencer(self) -> Sequencer:
        if self.before is None:
            return Sequencer(self.cluster)
        last = self.before.header
        start = StoredLedger.at(self.cluster.n, self.before.round, last.height, last.digest)
        return Sequencer(self.cluster, start)

    def closing(self, journal: Journal) -> Closing | None:
        """This epoch's own certificate, if it has ended."""
        name = f"the closing certificate of epoch {self.cluster.epoch}"
        with reading("closing", name):
            if lineage.closed_epochs(journal) <= self.cluster.epoch:
                return None
            closing = lineage.closing_of(journal, self.cluster.epoch)
        if closing.epoch != self.cluster.epoch or not closing.verify(self.cluster):
            raise FindingError("closing", f"{name} is not what a quorum signed")
        return closing


def first_whole_epoch(journal: Journal, trusted: Cluster) -> int:
    """An epoch cannot be replayed without the ids that it remembered, so those must be held too."""
    if (floor := journal.floor) == 1:
        return 0
    with reading("closing", "the closing certificate at the floor"):
        span = lineage.span_at(journal, trusted, floor)
    epoch = span.cluster.epoch + (span.height + 1 < floor)
    with reading("closing", "the window of duplicates"):
        last = lineage.closed_epochs(journal)
        while epoch < last and window_of(journal, epoch)[0] < journal.floors.id_floor:
            epoch += 1
    return epoch


def remembered(journal: Journal, start: int, last: Header) -> Iterator[tuple[int, list[bytes]]]:
    """The ids of the heights from `start` to `last`, whose digest proves them in the end."""
    digest = None
    for height in range(start, last.height + 1):
        with reading("delivery", f"the list of the ids of height {height}"):
            outline = outline_at(journal, height)
        digest = outline.digest(height) if digest in (None, outline.before) else b""
        yield height, split_ids(outline.ids)
    if digest not in (None, last.digest):
        raise FindingError("delivery", "the remembered ids do not lead to the closing certificate")


def epochs(journal: Journal, trusted: Cluster) -> Iterator[StoredEpoch]:
    """`trusted` may be of any generation, since it names the hash of the first."""
    with reading("closing", "the chain's first cluster"):
        epoch = StoredEpoch(lineage.cluster_of(journal, trusted, 0).in_epoch(0), None)
    first = first_whole_epoch(journal, trusted)
    with reading("closing", "the certificates that changed the cluster"):
        changes = deque(each.epoch for each in lineage.changes(journal)) if first else deque()
    while True:
        if epoch.cluster.epoch >= first:
            yield epoch
        else:  # Of the pruned epochs, only those that lead to the first whole one are needed.
            number = min(changes.popleft(), first - 1) if changes else first - 1
            epoch = StoredEpoch(epoch.cluster.in_epoch(number), None)
        if (closing := epoch.closing(journal)) is None:
            return
        epoch = StoredEpoch(cluster := closing.next_cluster(epoch.cluster), closing)
        if cluster.generation == trusted.generation and cluster.identity != trusted.identity:
            raise FindingError(
                "closing",
                f"epoch {closing.epoch} was closed for cluster {cluster.fingerprint}, not for "
                f"the cluster file's {trusted.fingerprint}",
            )


def has_left(journal: Journal, trusted: Cluster, public_key: bytes | None, epoch: int) -> bool:
    """Whether the key was a member before `epoch`, and is none in any known epoch from it on."""
    with reading("closing", "the certificates that changed the cluster"):
        cluster, changes = lineage.cluster_of(journal, trusted, 0), lineage.changes(journal)
    last_epoch = None
    for change in changes:
        if cluster.number_of(public_key or b"") is not None:
            last_epoch = change.epoch
        cluster = change.next_cluster(cluster)
    is_member = cluster.number_of(public_key or b"") is not None
    return not is_member and last_epoch is not None and last_epoch < epoch
