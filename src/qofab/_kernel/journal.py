"""A machine's view of its store: what is stored, and what its next `Persist` will store."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import TypeVar

from qofab._base.codec import MalformedError, decode, encode
from qofab.errors import StoreError
from qofab.events import Deliver, Persist
from qofab.storage import Store

T = TypeVar("T")


def numbered(prefix: bytes, *numbers: int) -> bytes:
    """A key that sorts by its numbers."""
    return prefix + b"".join([number.to_bytes(8) for number in numbers])


class Journal:
    """Collects writes into one `Persist`, and shows them to reads meanwhile."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._records: dict[bytes, object] = {}
        self._deliveries: list[Deliver] = []
        self._ids: list[tuple[bytes, ...]] = []

    @property
    def unwritten(self) -> int:
        return len(self._records)

    def put(self, key: bytes, record: object) -> None:
        """Store `record`, which must not change afterwards."""
        self._records[key] = record

    def delete(self, key: bytes) -> None:
        self._records[key] = None

    def deliver(self, delivery: Deliver, ids: tuple[bytes, ...]) -> None:
        self._deliveries.append(delivery)
        self._ids.append(ids)

    def get(self, key: bytes, kind: type[T]) -> T | None:
        if key in self._records:
            record = self._records[key]
            return record if isinstance(record, kind) else None
        data = self.store.get(key)
        return None if data is None else _read(key, kind, data)

    def require(self, key: bytes, kind: type[T]) -> T:
        record = self.get(key, kind)
        if record is None:
            raise StoreError(f"the store is damaged: the record {key!r} is missing")
        return record

    def scan(self, prefix: bytes, kind: type[T]) -> Iterator[tuple[bytes, T]]:
        """Stored records only, so it is for the start."""
        return ((key, _read(key, kind, data)) for key, data in self.store.scan(prefix))

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        found = self.store.heights(ids) if ids else {}
        if ids and self._deliveries:
            asked = set(ids)
            for delivery, delivered in zip(self._deliveries, self._ids, strict=True):
                found.update(zip(filter(asked.__contains__, delivered), repeat(delivery.height)))
        return found

    def delivery(self, height: int) -> Deliver:
        unwritten: Iterable[Deliver] = (each for each in self._deliveries if each.height == height)
        found = next(iter(unwritten), None) or next(self.store.deliveries(height), None)
        if found is None or found.height != height:
            raise StoreError(f"the store is damaged: the delivery at height {height} is missing")
        return found

    def flush(self) -> Persist:
        records = [(k, None if v is None else encode(v)) for k, v in self._records.items()]
        effect = Persist(tuple(records), tuple(self._deliveries), tuple(self._ids))
        self._records, self._deliveries, self._ids = {}, [], []
        return effect


def _read(key: bytes, kind: type[T], data: bytes) -> T:
    try:
        return decode(kind, data)
    except MalformedError:
        raise StoreError(f"the store is damaged: the record {key!r} cannot be read") from None
