"""What a replica needs of the place where it keeps things."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from qofab.errors import UsageError
from qofab.events import Deliver, Persist


class Store(Protocol):
    """Records under byte keys, and the deliveries with an index of their payloads' ids.

    Keys that start with `s/` are working state: it is small, changes often and is read whole at
    the start. Keys that start with `h/` are history: each is written once and never deleted.

    Calls may come from different threads, but qofab never makes two at once. A store that
    cannot do what is asked raises `StoreError`.
    """

    def write(self, effect: Persist) -> None:
        """Store all of the effect or none of it, and return once it would survive a crash."""

    def get(self, key: bytes) -> bytes | None:
        """The record under `key`, if there is one."""

    def scan(self, prefix: bytes) -> Iterable[tuple[bytes, bytes]]:
        """The working state whose keys start with `prefix`, in the order of the keys."""

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """For exactly those of `ids` that have been delivered, the height of their delivery."""

    def deliveries(self, start: int = 1) -> Iterator[Deliver]:
        """The deliveries from height `start` on. Writes may happen between two items."""


def check_height(height: int, name: str = "start") -> None:
    if type(height) is not int or height < 1:
        raise UsageError(f"heights are whole numbers from 1, so {name} cannot be {height!r}")
