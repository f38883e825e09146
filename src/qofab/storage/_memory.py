"""A store that lasts as long as its process."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

from qofab.errors import PrunedError
from qofab.events import Deliver, Floors, Persist
from qofab.storage._contract import check_floors, check_height


class MemoryStore:
    """Keeps everything in memory, so it grows with the history that is not pruned."""

    def __init__(self) -> None:
        self._records: dict[bytes, bytes] = {}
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
            if self._history is not None and key.startswith(b"h/"):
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
        return sorted(item for item in self._records.items() if item[0].startswith(prefix))

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        return {id: self._heights[id] for id in filter(self._heights.__contains__, ids)}

    def deliveries(self, start: int = 1) -> Iterator[Deliver]:
        check_height(start)
        return self._deliveries_from(start)

    def floors(self) -> Floors:
        return self._floors

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        if self._history is None:
            self._history = sorted(key for key in self._records if key.startswith(b"h/"))
        first = bisect_left(self._history, start)
        return [key for key in self._history[first : first + limit] if key < stop]

    def _existing(self, keys: Sequence[bytes]) -> set[bytes]:
        return self._records.keys() & keys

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
