"""Counting signed votes of one kind."""

from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import Certificate, Statement, certificate_of, equivocation


class Tally:
    """Keeps each node's vote in the latest slot, so that no node can make it grow.

    A signature is checked only when its vote is about to count.
    """

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._votes: dict[int, tuple[Statement, bytes]] = {}
        self._voters: dict[Statement, dict[int, bytes]] = {}
        self._checked: set[int] = set()

    def add(self, voter: int, statement: Statement, signature: bytes) -> None:
        old = self._votes.get(voter)
        if old is None or old[0].slot < statement.slot:
            self._drop(voter)
            self._votes[voter] = statement, signature
            self._voters.setdefault(statement, {})[voter] = signature
        elif old[0].slot == statement.slot and old[0] != statement:
            authentic = self._outbox.authentic
            if authentic(voter, *old) and authentic(voter, statement, signature):
                self._outbox.report(equivocation(voter, old, (statement, signature)))

    def backed_by(self, count: int) -> list[Statement]:
        """The statements that at least `count` nodes claim to have signed."""
        return [statement for statement, voters in self._voters.items() if len(voters) >= count]

    def voters(self, statement: Statement) -> list[int]:
        return list(self._voters.get(statement, ()))

    def certificate(self, statement: Statement) -> Certificate | None:
        quorum = self._epoch.cluster.quorum
        voters = self._voters.get(statement, {})
        if len(voters) < quorum:
            return None
        good = {}
        for voter in sorted(voters, key=lambda voter: voter != self._epoch.me):
            if voter in self._checked or self._outbox.authentic(voter, statement, voters[voter]):
                self._checked.add(voter)
                good[voter] = voters[voter]
                if len(good) == quorum:
                    return certificate_of(good)
            else:
                self._drop(voter)
        return None

    def _drop(self, voter: int) -> None:
        if old := self._votes.pop(voter, None):
            self._checked.discard(voter)
            del self._voters[old[0]][voter]
            if not self._voters[old[0]]:
                del self._voters[old[0]]
