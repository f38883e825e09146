"""What a replica needs of the place where it keeps things."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol, runtime_checkable

from qofab._base.ids import ID_SIZE
from qofab.errors import UsageError
from qofab.events import Deliver, Floors, Persist


@runtime_checkable
class Store(Protocol):
    """Records under byte keys, and the deliveries with an index of their payloads' ids.

    Keys that start with `s/` are working state: it is small, changes often and is read whole at
    the start. Keys that start with `h/` are history: they are seldom written again, and are
    deleted only by pruning.

    Calls may come from different threads, but qofab never makes two at once. A store that
    cannot do what is asked raises `StoreError`.
    """

    def write(self, effect: Persist) -> None:
        """Store all of the effect or none of it, and return once it would survive a crash.

        Its floors apply before its deliveries.
        """

    def get(self, key: bytes) -> bytes | None:
        """The record under `key`, if there is one."""

    def scan(self, prefix: bytes) -> Iterable[tuple[bytes, bytes]]:
        """The working state whose keys start with `prefix`, in the order of the keys."""

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """The latest height of each of `ids` that was delivered at or above the id floor."""

    def deliveries(self, start: int = 1) -> Iterator[Deliver]:
        """The deliveries from height `start` on. Writes may happen between two items.

        It raises `PrunedError` when its next item lies below the floor.
        """

    def floors(self) -> Floors:
        """The last floors that were written, without their `ids`. At first both are 1."""

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        """The first `limit` keys of history records from `start` up to but not including `stop`."""


def check_floors(new: Floors | None, old: Floors, height: int) -> int:
    """The height of a store once `new` is written."""
    if new is None:
        return height
    if not (old.id_floor <= new.id_floor <= new.floor and old.floor <= new.floor < 2**63):
        raise UsageError(
            f"the floors {old.floor} and {old.id_floor} cannot become {new.floor} and "
            f"{new.id_floor}: neither may fall, and that of the ids may not pass the other"
        )
    skipped = max(new.floor - max(height + 1, new.id_floor), 0)
    if len(new.ids) != skipped or any(set(map(len, ids)) - {ID_SIZE} for ids in new.ids):
        raise UsageError(f"these floors need the ids of {skipped} skipped heights")
    return max(height, new.floor - 1)


def check_height(height: int, name: str = "start") -> None:
    if type(height) is not int or height < 1:
        raise UsageError(f"heights are whole numbers from 1, so {name} cannot be {height!r}")
