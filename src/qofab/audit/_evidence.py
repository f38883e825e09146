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
    """Reads the decisions, and each list, from the start."""

    def __init__(self, cluster: Cluster, journal: Journal) -> None:
        self._cluster = cluster
        self._journal = journal
        self.rounds = 0
        self.lengths = [0] * cluster.n
        self.clocks = [(0,) * cluster.n] * cluster.n
        """The last vector clock that each node signed in a decision."""
        self._tips = [NO_BATCH] * cluster.n

    def next_value(self) -> bytes | None:
        """The value of the next round, if the store has one."""
        round = self.rounds + 1
        name = decision_name(round)
        with reading("decision", name):
            decision = self._journal.get(decision_key(round), Decision)
        if decision is None:
            if any(self._holds(decision_key(round + i)) for i in range(1, DECISIONS_A_PIECE)):
                raise FindingError("decision", f"{name} is missing, but a later one is there")
            return None
        if decision.round != round:
            raise FindingError("decision", f"{name} is replaced by that of round {decision.round}")
        if not decision.is_certified(self._cluster):
            raise FindingError("decision", f"{name} is not what a quorum signed")
        if not is_valid_proposal(self._cluster, round, decision.value):
            raise FindingError("decision", f"{name} does not hold n - f signed vector clocks")
        for row in read_value(decision.value).rows:
            self.clocks[row.signer] = row.clock
        self.rounds = round
        return decision.value

    def next_batch(self, sender: int) -> Batch | None:
        """The next batch of a list, if the store has one."""
        label = self.lengths[sender]
        name = batch_name(sender, label)
        with reading("batch", name):
            proof = self._journal.get(proof_key(sender, label), Proof)
        if proof is None:
            if any(self._holds(proof_key(sender, label + i)) for i in range(1, BATCHES_AHEAD)):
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

    def estimate_rounds(self) -> int:
        """How many decisions there are, if none is missing. It checks none."""
        rounds = range(1, 2**62)
        return bisect_left(rounds, True, key=lambda round: not self._holds(decision_key(round)))

    def _holds(self, key: bytes) -> bool:
        try:
            return self._journal.store.get(key) is not None
        except StoreError:
            return True
