"""A store in an SQLite file."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Self, TypeVar

import attrs

from qofab._base.codec import Digest, MalformedError, decode, encode
from qofab._base.ids import ID_SIZE
from qofab._base.limits import MAX_ITEMS
from qofab.errors import PrunedError, StoreError, UsageError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import MARK, POSITION_BITS, check_floors, check_height
from qofab.storage._sqlite import files
from qofab.storage._sqlite.index import Forgetting, Generations, Index, IndexExtent, SparseIndex
from qofab.storage._sqlite.tables import DamageError, Database, Records, SqlTable, lay_out

T = TypeVar("T")

_UNDECODABLE = (MalformedError, OverflowError, UnicodeDecodeError)
"""sqlite3 raises the last two for a row number too large, and a message with damaged text."""

_FAILURES = (sqlite3.Error, OSError, DamageError, *_UNDECODABLE)


@attrs.frozen
class _FirstHead:
    """The head in format 1."""

    salt: Digest
    writes: int = 0
    height: int = 0
    state_digest: int = 0
    index: IndexExtent = attrs.Factory(IndexExtent)


@attrs.frozen
class _Head(_FirstHead):
    """The one row from which follows what all other tables but the history must hold."""

    floor: int = 1
    forgetting: Forgetting = attrs.Factory(Forgetting)


@attrs.frozen
class _MarksHead:
    index: IndexExtent = attrs.Factory(IndexExtent)
    last: int = 0
    forgetting: Forgetting = attrs.Factory(Forgetting)


class _Marks:
    """The records under `MARK`. Their keys are random, so they have an index like the ids'.

    It is a second one, so `heights` never finds a mark. It takes the hash of a key for an id, and
    the record's place for a height. A mark is deleted only below the id floor, where it forgets.
    """

    _HEAD = b"marks"
    """Kept like working state, so that its loss is noticed. A store without marks has none."""

    def __init__(self, database: Database, salt: bytes, records: Records) -> None:
        self._records, stored = records, records.get(self._HEAD)
        self._head = head = _MarksHead() if stored is None else decode(_MarksHead, stored)
        self._index = Generations(SparseIndex, database, salt, *attrs.astuple(head, recurse=False))

    def get_all(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        by_id = {sha256(key).digest(): key for key in keys}
        return {by_id[id]: encode(place) for id, place in self._index.heights(list(by_id)).items()}

    def write(self, records: dict[bytes, bytes], id_floor: int) -> None:
        index, last = self._index, self._head.last
        if id_floor > 1 and (last or records):
            index.forget(floor := id_floor << POSITION_BITS, last)
            last = max(last, floor - 1)
        if places := {sha256(key).digest(): decode(int, value) for key, value in records.items()}:
            last = index.current.add_each(last, places)
        index.tidy(last)
        if (head := _MarksHead(index.current.progress, last, index.state)) != self._head:
            self._head = head
            self._records.write(self._HEAD, encode(head))


class _OpenTables:
    """The tables, and what is kept of them in memory. After a failed write it is out of date."""

    def __init__(self, database: Database) -> None:
        self._heads: SqlTable[int] = SqlTable(database, "head")
        self._deliveries: SqlTable[int] = SqlTable(database, "deliveries")
        self._head_row = self._heads.require(0)
        self._database = database
        self._is_format_1 = database.format() == 1
        stored = decode(_FirstHead if self._is_format_1 else _Head, self._head_row)
        self.head = head = _Head(*attrs.astuple(stored, recurse=False))
        self.floor = head.floor
        self._swept_to = 1
        """No delivery below this height is left. The rest below the floor go with later writes."""
        try:
            self.records = Records(database, head.state_digest)
            self.index = Generations(
                Index, database, head.salt, head.index, head.height, head.forgetting
            )
            self.marks = _Marks(database, head.salt, self.records)
        except ValueError as error:  # A forged row has the right checksum and any size.
            raise MalformedError from error

    def check_current(self) -> None:
        if self._heads.require(0) != self._head_row:
            raise DamageError("something else has written to it while it was open")

    def write(self, effect: Persist) -> None:
        head, height = self.head, self.head.height
        if self._is_format_1:
            self._database.upgrade()
            self._is_format_1 = False
        if effect.floors:
            height = self._raise_floors(effect.floors)
        marks = {}
        for key, value in effect.records:
            if not key.startswith(MARK):
                self.records.write(key, value)
            elif value is not None:
                marks[key] = value
        self.marks.write(marks, self.index.state.id_floor)
        for delivery, ids in zip(effect.deliveries, effect.ids, strict=True):
            self._deliveries.put(delivery.height, encode(delivery))
            self.index.current.add(delivery.height, ids)
        height += len(effect.deliveries)
        self.index.tidy(height)
        if self._swept_to < self.floor and self._deliveries.sweep(0, self.floor - 1):
            self._swept_to = self.floor
        row = head.salt, head.writes + 1, height, self.records.digest, self.index.current.progress
        self.head = _Head(*row, self.floor, self.index.state)
        self._head_row = encode(self.head)
        self._heads.put(0, self._head_row)

    def floors(self) -> Floors:
        return Floors(self.floor, self.index.state.id_floor)

    def _raise_floors(self, floors: Floors) -> int:
        """Returns the store's new height."""
        self.floor = floors.floor
        self.index.forget(floors.id_floor, self.head.height)
        for height, ids in enumerate(floors.ids, floors.floor - len(floors.ids)):
            self.index.current.add(height, ids)
        return max(self.head.height, floors.floor - 1)

    def delivery(self, height: int) -> Deliver | None:
        if height < self.floor:
            raise PrunedError.at(height, self.floor)
        if height > self.head.height:
            return None
        return decode(Deliver, self._deliveries.require(height))


class SqliteStore:
    """A durable store in the file `path`, which is made if it is not there and `create` is true.

    One object at a time can have a store open for writing. With `read_only=True` any number can
    read beside it, and each sees the store as it was when it was opened. Whatever is wrong with
    the file raises `StoreError`, at the opening or when the damaged part is read.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, read_only: bool = False, create: bool = True
    ) -> None:
        try:
            self._path = Path(os.path.realpath(path))
        except (TypeError, ValueError):
            raise UsageError(f"path must be the name of a file, not {path!r}") from None
        if path in ("", ":memory:"):
            raise UsageError(f"path must name a file, not {path!r}: for none, use MemoryStore()")
        self._mutex = threading.RLock()
        self._lock: files.WriterLock | None = None
        self._database: Database | None = None
        self._contents: _OpenTables | None = None
        self._files: files.OpenFiles | None = None
        self._why_closed = "it is closed"
        files.guard(self)
        try:
            with self._mutex:
                self._open(read_only, create)
        except BaseException as error:
            self.close()
            if isinstance(error, _FAILURES):
                raise self._explain("open", error) from error
            raise

    def write(self, effect: Persist) -> None:
        """Store all of the effect or none of it, and return once it is synced to the disk."""
        self._call("write to", lambda contents: self._commit(contents, effect))

    def get(self, key: bytes) -> bytes | None:
        if key.startswith(MARK):
            return self._marks([key]).get(key)
        return self._call("read", lambda contents: contents.records.get(key))

    def scan(self, prefix: bytes) -> Iterable[tuple[bytes, bytes]]:
        return self._call("read", lambda contents: contents.records.scan(prefix))

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        return self._call("read", lambda contents: contents.index.heights(ids))

    def deliveries(self, start: int = 1) -> Iterator[Deliver]:
        check_height(start)
        return self._deliveries_from(start)

    def floors(self) -> Floors:
        return self._call("read", _OpenTables.floors)

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        return self._call("read", lambda each: each.records.history_keys(start, stop, limit))

    def close(self) -> None:
        """Let go of the file. Closing again does nothing."""
        with self._mutex:
            if self._database:
                self._database.close()
            if self._lock:
                self._lock.close()
            self._database = self._contents = self._lock = self._files = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self, read_only: bool, create: bool) -> None:
        files.close_inherited()
        files.check_path(self._path, must_exist=read_only or not create)
        if not read_only:
            self._lock = files.WriterLock(self._path)
            if create and not self._path.exists():
                first = encode(_Head(salt=os.urandom(ID_SIZE)))
                files.create(self._path, partial(lay_out, head=first))
        self._database = Database(self._path)
        self._database.check()
        self._contents = _OpenTables(self._database)
        if self._lock:
            head = self._contents.head
            if (noted := self._lock.noted(head.salt)) > head.writes:
                raise DamageError(
                    f"it holds {head.writes} of its {noted} writes, so its log was lost or "
                    "damaged, or an older copy was put in its place"
                )
            self._database.allow_writes()
            self._files = files.OpenFiles(self._path)
            self._files.warn_if_exposed()

    def _disown(self) -> Callable[[], None]:
        database = self._database
        if self._lock:
            self._lock.disown()
        self._database = self._contents = self._lock = self._files = None
        self._why_closed = "it was opened before this process was forked; open it anew here"
        return database.close_inherited if database else lambda: None

    def _marks(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        return self._call("read", lambda contents: contents.marks.get_all(keys))

    def _check_in_place(self) -> None:
        """For a host that wants to hear of lost files before the next write."""
        if opened := self._files:
            self._call("find", lambda _: opened.check_in_place())

    def _commit(self, contents: _OpenTables, effect: Persist) -> None:
        if not (self._database and self._lock and self._files):
            raise StoreError(f"cannot write to the store {self._path}: it was opened read-only")
        _check_effect(effect, contents.floors(), contents.head.height)
        with self._database.connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            contents.check_current()
            self._contents = None  # If the write fails, the next call reads them anew.
            contents.write(effect)
        self._contents = contents
        self._lock.note(contents.head.salt, contents.head.writes)
        self._files.check_in_place()  # Last, so that it covers the time of the write too.

    def _deliveries_from(self, height: int) -> Iterator[Deliver]:
        while delivery := self._call("read", partial(_OpenTables.delivery, height=height)):
            yield delivery
            height += 1

    def _call(self, verb: str, action: Callable[[_OpenTables], T]) -> T:
        with self._mutex:
            if not self._database:
                raise StoreError(f"cannot {verb} the store {self._path}: {self._why_closed}")
            try:
                if not self._contents:
                    self._database.connection.rollback()
                    self._contents = _OpenTables(self._database)
                return action(self._contents)
            except _FAILURES as error:
                raise self._explain(verb, error) from error

    def _explain(self, verb: str, error: Exception) -> StoreError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            return StoreError(f"{self._path} is not a qofab store, or its header is damaged")
        if code == sqlite3.SQLITE_CORRUPT:
            return StoreError(f"the store {self._path} is damaged or truncated: {error}")
        if isinstance(error, DamageError):
            return StoreError(f"the store {self._path} is damaged: {error}")
        if isinstance(error, _UNDECODABLE):
            return StoreError(f"the store {self._path} is damaged: a row cannot be decoded")
        hint = " (is the disk full or failing?)" if code == sqlite3.SQLITE_IOERR else ""
        return StoreError(f"cannot {verb} the store {self._path}: {error}{hint}")


def _check_effect(effect: Persist, floors: Floors, height: int) -> None:
    """Refuse what could be written but not read back."""
    if not isinstance(effect, Persist):
        raise UsageError(f"write takes a Persist, not {type(effect).__name__}")
    for key, value in effect.records:
        if not isinstance(key, bytes) or not isinstance(value, bytes | None):
            raise UsageError(f"the key and the value of the record {key!r} must be bytes")
    height = check_floors(effect.floors, floors, height)
    if len(effect.ids) != len(effect.deliveries):
        raise UsageError("a Persist needs one tuple of ids for each delivery")
    for delivery, ids in zip(effect.deliveries, effect.ids, strict=True):
        height += 1
        if delivery.height != height:
            raise UsageError(
                f"the store's next height is {height}, not {delivery.height}: write each Persist "
                "once and in order, and give each machine a store of its own"
            )
        if max(len(delivery.payloads), len(delivery.set_ends)) > MAX_ITEMS:
            raise UsageError(f"a delivery holds at most {MAX_ITEMS} payloads")
        if set(map(type, delivery.payloads)) - {bytes}:
            raise UsageError("the payloads of a delivery must be bytes")
        if len(ids) != len(delivery.payloads) or set(map(len, ids)) - {ID_SIZE}:
            raise UsageError(f"each payload of a delivery needs an id of {ID_SIZE} bytes")
