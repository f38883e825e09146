"""What the log of decisions needs of a consensus protocol."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from qofab.vbc._decision import Decision

Predicate: TypeAlias = Callable[[int, bytes], bool]
"""The external validity of a value for a round."""

Validity: TypeAlias = Callable[[int, bytes], bool | None]
"""The same, with None where the predicate has raised."""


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
