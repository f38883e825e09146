"""A store's records, each handed out only once its signatures hold."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager

from qofab._base.limits import BATCHES_AHEAD, DECISIONS_A_PIECE
from qofab._kernel.journal import Journal
from qofab.audit._results import Record
from qofab.bcch._lane import proof_key
from qofab.bcch._messages import NO_BATCH, Batch, Proof, proves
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
        label, epoch = self.lengths[sender], self._cluster.epoch
        name = batch_name(sender, label)
        with reading("batch", name):
            proof = self._journal.get(proof_key(sender, label, epoch), Proof)
        if proof is None:
            later = (proof_key(sender, label + i, epoch) for i in range(1, BATCHES_AHEAD))
            if any(map(self._holds, later)):
                raise FindingError("batch", f"{name} is missing, but a later one is there")
            return None
        batch, statement = proof.batch, proof.batch.statement()
        if (batch.sender, batch.label) != (sender, label):
            other = batch_name(batch.sender, batch.label)
            raise FindingError("batch", f"{name} is replaced by {other}")
        if not batch.well_formed() or not proves(self._cluster, statement, proof.certificate):
            raise FindingError("batch", f"{name} is not what its sender and a quorum signed")
        if batch.previous != self._tips[sender]:
            raise FindingError("batch", f"{name} does not follow from the batch before it")
        self.lengths[sender], self._tips[sender] = label + 1, statement.digest
        return batch

    def estimate_last_round(self) -> int:
        """The last decision of the epoch, if none is missing. It checks none."""
        rounds = range(self.round + 1, self._stop)
        return self.round + bisect_left(rounds, True, key=lambda r: not self.holds_decision(r))

    def holds_decision(self, round: int) -> bool:
        return self._holds(decision_key(round))

    def _holds(self, key: bytes) -> bool:
        try:
            return self._journal.store.get(key) is not None
        except StoreError:
            return True
