"""Gathering the members' signatures of one purpose until they make a certificate."""

from collections.abc import Callable

from qofab._kernel.signing import Certificate, Statement, certificate_of, equivocation, verify
from qofab.cluster import Cluster
from qofab.events import Fault, FaultKind


class Tally:
    """Keeps each member's vote in its latest slot, so that no member can make it grow.

    A signature is checked only when its vote is about to count. A bad one is reported and
    forgotten, and so is a second vote in one slot. Closings and snapshots have the slot `()`,
    which does not say what height a vote is about: there a new vote replaces the old.
    """

    def __init__(
        self, cluster: Cluster, report: Callable[[Fault], None], threshold: int | None = None
    ) -> None:
        """A certificate takes `threshold` votes, by default a quorum."""
        self._cluster = cluster
        self._report = report
        self._threshold = threshold or cluster.quorum
        self._votes: dict[int, Statement] = {}
        self._signatures: dict[Statement, dict[int, bytes]] = {}
        self._checked: set[int] = set()

    def add(
        self, voter: int, statement: Statement, signature: bytes, *, checked: bool = False
    ) -> bool:
        """Whether the vote is new and is kept. It is `checked` if this node made or verified it."""
        old = self._votes.get(voter)
        if old is None or old.slot < statement.slot or (not old.slot and old != statement):
            self._drop(voter)
            self._votes[voter] = statement
            self._signatures.setdefault(statement, {})[voter] = signature
            if checked:
                self._checked.add(voter)
            return True
        if old.slot == statement.slot and old != statement:
            first = self.signature(voter)
            if first and self._holds(voter, statement, signature):
                self._report(equivocation(voter, (old, first), (statement, signature)))
        return False

    def voters(self, statement: Statement) -> list[int]:
        """The members that claim to have signed it."""
        return list(self._signatures.get(statement, ()))

    def voters_in(self, slot: tuple[int, ...]) -> list[int]:
        """The members whose latest vote is in this slot, whatever it is for."""
        return [voter for voter, statement in self._votes.items() if statement.slot == slot]

    def backed_by(self, count: int) -> list[Statement]:
        """The statements that at least `count` members claim to have signed."""
        return [each for each, signatures in self._signatures.items() if len(signatures) >= count]

    def signature(self, voter: int) -> bytes | None:
        """That of the voter's latest vote, if it holds."""
        statement = self._votes[voter]
        signature = self._signatures[statement][voter]
        if voter in self._checked or self._holds(voter, statement, signature):
            self._checked.add(voter)
            return signature
        self._drop(voter)
        return None

    def certificate(self, statement: Statement) -> Certificate | None:
        """Exactly `threshold` good signatures, found with as few checks as can be."""
        voters, good = self._signatures.get(statement, ()), {}
        if len(voters) >= self._threshold:
            for voter in sorted(voters, key=self._checked.__contains__, reverse=True):
                if signature := self.signature(voter):
                    good[voter] = signature
                if len(good) == self._threshold:
                    return certificate_of(good)
        return None

    def _holds(self, voter: int, statement: Statement, signature: bytes) -> bool:
        if not (holds := verify(self._cluster, statement, voter, signature)):
            self._report(Fault(voter, FaultKind.BAD_SIGNATURE))
        return holds

    def _drop(self, voter: int) -> None:
        if old := self._votes.pop(voter, None):
            self._checked.discard(voter)
            del self._signatures[old][voter]
            if not self._signatures[old]:
                del self._signatures[old]
