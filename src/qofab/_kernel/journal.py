"""A machine's view of its store: what is stored, and what its next `Persist` will store."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import TypeVar

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab.errors import PrunedError, StoreError, UsageError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import MemoryStore, Store

T = TypeVar("T")

_METHODS = [name for name in vars(Store) if not name.startswith("_")]


class Journal:
    """Collects writes into one `Persist`, and shows them to reads meanwhile."""

    def __init__(self, store: Store) -> None:
        if isinstance(store, type) or not hasattr(store, "heights"):
            raise UsageError(f"store must be a store such as MemoryStore(), not {store!r}")
        if lacking := " and ".join(name for name in _METHODS if not hasattr(store, name)):
            raise UsageError(f"{type(store).__name__} is not a store: it lacks {lacking}")
        self.store = store
        self._rewritten: dict[bytes, bytes | None] = {}
        self._writes_itself = False
        self.writes = 0
        self._last_written = b""
        self._records: dict[bytes, object] = {}
        self._deliveries: list[Deliver] = []
        self._ids: list[tuple[bytes, ...]] = []
        self._floors: Floors | None = None
        self._known_floors: Floors | None = None
        self.window_start = 1
        """`heights` leaves out the deliveries below this height, which are no longer duplicates."""

    @classmethod
    def optional(cls, store: Store | None) -> "Journal":
        """Without a store, the journal keeps one in memory, and the host may ignore `Persist`."""
        journal = cls(MemoryStore() if store is None else store)
        journal._writes_itself = store is None
        return journal

    def load(self) -> None:
        """A write at every start also syncs one that a killed process left unsynced."""
        self.writes = self.get(keys.WRITES, int) or 0
        self.put(keys.WRITES, self.writes)

    def is_written(self) -> bool:
        """Whether the store ends with the last `Persist` of this journal."""
        return self.store.get(keys.WRITES) == self._last_written

    @property
    def unwritten(self) -> int:
        return len(self._records)

    def put(self, key: bytes, record: object) -> None:
        """Store `record`, which must not change afterwards."""
        self._records[key] = record

    def delete(self, key: bytes) -> None:
        self._records[key] = None

    def rewrite(self, key: bytes, record: object | None) -> None:
        """For the migration. Reads take the record for a stored one, of any class of its shape."""
        self._rewritten[key] = None if record is None else encode(record)

    def clear(self, prefix: bytes) -> None:
        """Delete the working state whose keys start with `prefix`."""
        unwritten = [key for key in self._records if key.startswith(prefix)]
        self._records |= dict.fromkeys([*unwritten, *(key for key, _ in self._stored(prefix))])

    def deliver(self, delivery: Deliver, ids: tuple[bytes, ...]) -> None:
        self._deliveries.append(delivery)
        self._ids.append(ids)

    def raise_floors(self, floors: Floors) -> None:
        """Of one call's floors, only the last may bring ids."""
        self._floors, self._known_floors = floors, Floors(floors.floor, floors.id_floor)
        self.put(keys.WRITES, self.writes)

    @property
    def floors(self) -> Floors:
        if self._known_floors is None:
            self._known_floors = self.store.floors()
        return self._known_floors

    @property
    def floor(self) -> int:
        """The first height whose delivery is held."""
        return self.floors.floor

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        """Stored records only."""
        return self.store.history_keys(start, stop, limit) if limit else []

    def get(self, key: bytes, kind: type[T]) -> T | None:
        if key in self._records:
            record = self._records[key]
            return record if isinstance(record, kind) else None
        data = self._rewritten[key] if key in self._rewritten else self.store.get(key)
        return None if data is None else _read(key, kind, data)

    def marks(self, wanted: Sequence[bytes]) -> dict[bytes, int]:
        """Records under `keys.MARK`. Our own stores look up many at a time."""
        found = {}
        if at_once := vars(type(self.store)).get("_marks"):  # A subclass may change `get`.
            stored = at_once(self.store, wanted) if wanted else {}
            found = {k: _read(k, int, v) for k, v in stored.items() if k not in self._records}
            wanted = list(self._records.keys() & wanted)
        return found | {key: place for key in wanted if (place := self.get(key, int)) is not None}

    def require(self, key: bytes, kind: type[T]) -> T:
        record = self.get(key, kind)
        if record is None:
            raise StoreError(f"the store is damaged: the record {key!r} is missing")
        return record

    def scan(self, prefix: bytes, kind: type[T]) -> Iterator[tuple[bytes, T]]:
        """Stored records that have not changed since, so it is for the start of an epoch."""
        found = self._stored(prefix)
        return ((key, _read(key, kind, data)) for key, data in found if key not in self._records)

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        found = self.store.heights(ids) if ids else {}
        if ids and self._deliveries:
            asked = set(ids)
            for delivery, delivered in zip(self._deliveries, self._ids, strict=True):
                found.update(zip(filter(asked.__contains__, delivered), repeat(delivery.height)))
        if found and self.window_start > 1:
            return {id: height for id, height in found.items() if height >= self.window_start}
        return found

    def undelivered(self, payloads: Sequence[bytes]) -> tuple[bytes, ...]:
        delivered = self.heights(ids := ids_of(payloads))
        return tuple(each for id, each in zip(ids, payloads, strict=True) if id not in delivered)

    def delivery(self, height: int) -> Deliver:
        if self._floors and height < self._floors.floor:
            raise PrunedError.at(height, self._floors.floor)
        unwritten: Iterable[Deliver] = (each for each in self._deliveries if each.height == height)
        found = next(iter(unwritten), None) or next(self.store.deliveries(height), None)
        if found is None or found.height != height:
            raise StoreError(f"the store is damaged: the delivery at height {height} is missing")
        return found

    def flush(self) -> Persist:
        self.writes += 1
        self._last_written = encode(self.writes)
        self.put(keys.WRITES, self.writes)
        records = [(k, None if v is None else encode(v)) for k, v in self._records.items()]
        if self._rewritten:
            records, self._rewritten = list((self._rewritten | dict(records)).items()), {}
        effect = Persist(
            tuple(records), tuple(self._deliveries), tuple(self._ids), floors=self._floors
        )
        self._records, self._deliveries, self._ids, self._floors = {}, [], [], None
        if self._writes_itself:
            self.store.write(effect)
        return effect

    def _stored(self, prefix: bytes) -> Iterable[tuple[bytes, bytes]]:
        if not self._rewritten:
            return self.store.scan(prefix)
        records = (dict(self.store.scan(prefix)) | self._rewritten).items()
        return sorted((k, v) for k, v in records if v is not None and k.startswith(prefix))


def _read(key: bytes, kind: type[T], data: bytes) -> T:
    try:
        return decode(kind, data)
    except MalformedError:
        raise StoreError(f"the store is damaged: the record {key!r} cannot be read") from None
