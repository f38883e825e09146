"""What a replica needs of the place where it keeps things, and the two stores that qofab has."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from qofab._base.ids import ID_SIZE
from qofab.errors import PrunedError, UsageError
from qofab.events import Deliver, Floors, Persist

__all__ = ["MemoryStore", "PrunableStore", "SqliteStore", "Store"]

MARK, POSITION_BITS = b"h/mark/", 16
"""A record under `MARK` is a *place*: a number made of a height, then so many bits of position."""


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


class MemoryStore:
    """Lasts as long as the object, and grows with the history that is not pruned."""

    def __init__(self) -> None:
        self._records: dict[bytes, bytes] = {}
        self._working: set[bytes] = set()
        self._history: list[bytes] | None = None
        """The keys under `h/` in order, from the first time that they are asked for."""
        self._deliveries: list[Deliver] = []
        """From the floor on."""
        self._heights: dict[bytes, int] = {}
        self._ids: deque[tuple[int, Sequence[bytes]]] = deque()
        self._floors = Floors()

    def write(self, effect: Persist) -> None:
        floors = effect.floors
        check_floors(floors, self._floors, self._floors.floor + len(self._deliveries) - 1)
        added = list(enumerate(floors.ids, floors.floor - len(floors.ids))) if floors else []
        added += zip([delivery.height for delivery in effect.deliveries], effect.ids, strict=True)
        heights: dict[bytes, int] = {}
        for height, ids in added:
            heights.update(zip(ids, repeat(height)))
        for key, value in effect.records:
            if not key.startswith(b"h/"):
                (self._working.discard if value is None else self._working.add)(key)
            elif self._history is not None:
                if value is None and key in self._records:
                    del self._history[bisect_left(self._history, key)]
                elif value is not None and key not in self._records:
                    insort(self._history, key)
            if value is None:
                self._records.pop(key, None)
            else:
                self._records[key] = value
        if floors:
            self._raise_floors(floors)
        self._deliveries += effect.deliveries
        self._heights |= heights
        self._ids += added

    def get(self, key: bytes) -> bytes | None:
        return self._records.get(key)

    def scan(self, prefix: bytes) -> Iterable[tuple[bytes, bytes]]:
        return sorted((key, self._records[key]) for key in self._working if key.startswith(prefix))

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        return {id: self._heights[id] for id in filter(self._heights.__contains__, ids)}

    def deliveries(self, start: int = 1) -> Iterator[Deliver]:
        check_height(start)
        return self._deliveries_from(start)

    def floors(self) -> Floors:
        return self._floors

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        if self._history is None:
            self._history = sorted(self._records.keys() - self._working)
        first = bisect_left(self._history, start)
        return [key for key in self._history[first : first + limit] if key < stop]

    def _marks(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        return {key: self._records[key] for key in self._records.keys() & keys}

    def _raise_floors(self, floors: Floors) -> None:
        del self._deliveries[: floors.floor - self._floors.floor]
        while self._ids and self._ids[0][0] < floors.id_floor:
            height, ids = self._ids.popleft()
            for id in ids:
                if self._heights.get(id) == height:
                    del self._heights[id]
        self._floors = Floors(floors.floor, floors.id_floor)

    def _deliveries_from(self, height: int) -> Iterator[Deliver]:
        while (place := height - self._floors.floor) < len(self._deliveries):
            if place < 0:
                raise PrunedError.at(height, self._floors.floor)
            yield self._deliveries[place]
            height += 1


PrunableStore = Store


if TYPE_CHECKING:
    from qofab.storage._sqlite import SqliteStore
else:

    def __getattr__(name):
        if name == "SqliteStore":  # On demand, so that the core loads no sqlite3.
            from qofab.storage._sqlite import SqliteStore

            return SqliteStore
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
