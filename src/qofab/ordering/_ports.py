"""What rounds and the ledger need of the broadcast channel and of consensus."""

from collections.abc import Sequence
from typing import Protocol


class Lists(Protocol):
    """All nodes' lists. Clocks and cuts count batches."""

    def clock(self) -> tuple[int, ...]: ...

    def lists_open(self) -> int:
        """How many lists hold an undelivered entry."""

    def lists_ready(self) -> int:
        """How many of those are not about to grow. While this node's own is, none count."""

    def any_about_to_grow(self) -> bool:
        """Whether some list's first batch since the last cut is in flight."""

    def entries_beyond_cut(self) -> int:
        """How many entries that were undelivered on arrival wait for a cut."""

    def full_lists(self) -> list[int]:
        """The nodes whose lists cannot grow until the cut moves."""

    def resume(self, cut: Sequence[int]) -> None:
        """Go on from the cut that was taken before a restart."""

    def take(self, cut: Sequence[int], height: int) -> list[list[bytes]] | None:
        """The undelivered entries from the last cut up to `cut`, or None while they are fetched.

        `height` is that of the last delivery of all earlier cuts.
        """

    def bodies(self, ids: Sequence[bytes]) -> list[bytes] | None:
        """The payloads, or None while they are fetched."""

    def release(self, ids: Sequence[bytes]) -> None:
        """These are delivered."""


class Consensus(Protocol):
    @property
    def round(self) -> int:
        """The first round that is not decided."""

    def propose(self, value: bytes) -> None: ...

    def value(self, round: int) -> bytes:
        """The decision of an earlier round."""

    def heard_of(self, peer: int, round: int) -> None:
        """`peer` says that it has reached `round`."""
