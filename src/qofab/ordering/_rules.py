"""What the replica needs of an ordering rule, and the choice between the two."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from qofab._base.ids import Numbered
from qofab._base.parameters import check_parameters
from qofab.ordering._stream.fast import StreamRule


class Rule(Protocol):
    """Holds the pending ids. Remembering the delivered ones is left to the caller."""

    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        """Append each list's new entries; return the ids now delivered and the fair sets' ends.

        No entry may be an id that an earlier step delivered. Repeats within a list are dropped.
        """

    def lists(self) -> list[list[bytes]]:
        """Each list's pending ids. The rule never changes the result, and nor may the caller."""

    def owed(self) -> list[bytes]:
        """The pending ids that the open fair set still waits for, sorted."""


def make_rule(
    n: int,
    f: int,
    kappa: int,
    rule: str,
    lists: Sequence[Sequence[bytes]] | None = None,
    owed: Iterable[bytes] = (),
) -> Rule:
    """Make a rule: a new one, or one that goes on from an earlier one's `lists()` and `owed()`."""
    check_parameters(n, f, kappa, rule)
    pending = [[] for _ in range(n)] if lists is None else [list(ids) for ids in lists]
    if rule == "paper":
        from qofab.ordering._paper import PaperRule  # networkx is slow to import

        return PaperRule(n, f, kappa, pending)
    return StreamRule(n, f, kappa, pending, sorted(owed))
