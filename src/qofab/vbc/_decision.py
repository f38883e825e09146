"""What all consensus protocols share: how they are run, and the decision with its certificate."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any, Protocol, TypeAlias

import attrs

from qofab._kernel import keys
from qofab._kernel.keys import numbered
from qofab._kernel.signing import Certificate, Statement, certifies
from qofab.cluster import Cluster

Predicate: TypeAlias = Callable[[int, bytes], bool]
"""The external validity of a value for a round."""

Validity: TypeAlias = Callable[[int, bytes], bool | None]
"""The same, with None where the predicate has raised."""


def decision_key(round: int) -> bytes:
    return numbered(keys.DECISION, round)


def value_digest(proposer: int, value: bytes) -> bytes:
    return sha256(proposer.to_bytes(8) + value).digest()


def commit_statement(round: int, view: int, digest: bytes) -> Statement:
    return Statement(b"commit", (round, view), digest)


@attrs.frozen
class Decision:
    """Only "pbft" uses `view` and `proposer`; the other protocols leave them 0."""

    round: int
    view: int
    proposer: int
    value: bytes
    certificate: Certificate

    def is_certified(self, cluster: Cluster) -> bool:
        digest = value_digest(self.proposer, self.value)
        return certifies(cluster, commit_statement(self.round, self.view, digest), self.certificate)


class Engine(Protocol):
    """Runs one round at a time. It is made with an `Epoch`, an `Outbox` and a `Validity`."""

    @property
    def messages(self) -> tuple[type, ...]:
        """Its kinds of message. Each has a field `round`."""

    @property
    def view(self) -> int: ...

    @property
    def leader(self) -> int | None: ...

    @property
    def has_committed(self) -> bool:
        """Whether this node's signature can be in the certificate of this round's decision."""

    def enter(self, round: int) -> None:
        """Begin `round`, or go on with it from what the store holds."""

    def leave(self, decision: Decision) -> None:
        """The round is decided, here or elsewhere: drop its state, in the store too."""

    def propose(self, value: bytes) -> None:
        """Take this node's valid value. After a restart it may come again, and differ."""

    def receive(self, sender: int, message: Any) -> None:
        """Take a message of the current round."""

    def advance(self) -> Decision | None:
        """Do all that the messages so far allow."""

    def resend(self, overdue: bool) -> bool:
        """Say if this node has a part in the round; if so and `overdue`, send that part again."""
