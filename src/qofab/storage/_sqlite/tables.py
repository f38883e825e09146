"""The database's tables. Each row has a checksum over its table's name, its key and its value."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from hashlib import blake2b
from pathlib import Path
from typing import Generic, TypeVar
from zlib import crc32

from qofab._base.limits import KIB, MIB
from qofab.storage._sqlite import files

Key = TypeVar("Key", int, bytes)

_CACHE_BYTES = 16 * MIB
_LOG_BYTES = 16 * MIB
"""Long enough for several busy rounds, so that pages which they reuse reach the file only once."""
_SWEPT_ROWS, _SWEPT_BYTES = 512, 4 * MIB
"""One write deletes at most so much of what is pruned from one table, and one row more."""
_KEY_TYPES = {
    "head": "INTEGER",
    "state": "BLOB",
    "history": "BLOB",
    "history_keys": "BLOB",
    "deliveries": "INTEGER",
    "recent": "INTEGER",
    "buckets": "INTEGER",
    "filter": "INTEGER",
}
_SCHEMA = [
    f"CREATE TABLE {name} (key {kind} PRIMARY KEY, checksum INTEGER, value BLOB)"
    + (" WITHOUT ROWID" if name == "history_keys" else "")
    for name, kind in _KEY_TYPES.items()
]
_READ_SCHEMA = "SELECT sql FROM sqlite_master WHERE sql NOT NULL AND name NOT GLOB 'sqlite_stat*'"
"""ANALYZE adds tables of statistics, which change no answer."""


class DamageError(Exception):
    """The file does not hold what was written to it."""


def lay_out(connection: sqlite3.Connection, head: bytes) -> None:
    """Turn an empty database into a store that holds nothing but `head`."""
    connection.execute(f"PRAGMA page_size = {files.PAGE_SIZE}")
    connection.execute("PRAGMA auto_vacuum = NONE")
    connection.execute("BEGIN")
    connection.execute(f"PRAGMA application_id = {files.APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {files.FORMAT}")
    for statement in _SCHEMA:
        connection.execute(statement)
    connection.execute("INSERT INTO head VALUES (0, ?, ?)", (_checksum("head", 0, head), head))
    connection.execute("COMMIT")


class Database:
    """Starts as a read-only snapshot, so that a store that is refused stays as it was found."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.connection = self._reader = files.connect(path, "mode=ro")

    def check(self) -> None:
        """Take the snapshot, and see that it has this format's tables and no others."""
        self.connection.execute("BEGIN")
        files.check_format(self._path, self.connection)
        (page_size,) = self.connection.execute("PRAGMA page_size").fetchone()
        if self._path.stat().st_size % page_size and not files.has_log(self._path):
            raise DamageError("it ends inside a page, so it has been truncated")
        schema = self.connection.execute(_READ_SCHEMA)
        if {sql for (sql,) in schema} != {statement.encode() for statement in _SCHEMA}:
            raise DamageError("its tables are not those of a store")

    def format(self) -> int:
        return files.check_format(self._path, self.connection)

    def upgrade(self) -> None:
        """Part of the open transaction."""
        self.connection.execute(f"PRAGMA user_version = {files.FORMAT}")

    def allow_writes(self) -> None:
        self._reader.close()
        self.connection = files.connect(self._path, "mode=rw")
        for setting in (
            "journal_mode = WAL",
            "synchronous = FULL",
            "fullfsync = ON",
            "secure_delete = OFF",
            "temp_store = MEMORY",  # A temporary file would need a descriptor in mid-write.
            f"cache_size = -{_CACHE_BYTES // KIB}",
            f"wal_autocheckpoint = {_LOG_BYTES // files.PAGE_SIZE}",
            f"journal_size_limit = {2 * _LOG_BYTES}",
        ):
            self.connection.execute(f"PRAGMA {setting}")
        self._reader = files.connect(self._path, "mode=ro")  # Idle; see `close_inherited`.
        for connection in (self.connection, self._reader):
            files.check_format(self._path, connection)  # The first read opens the log.
        self._settle()

    def close(self) -> None:
        """The last connection to close, if it can write, moves the log into the database."""
        self._reader.close()
        self.connection.close()

    def close_inherited(self) -> None:
        """Close a forked child's copy. The reader goes last, so that no file is changed.

        The log that the child knows may be long gone, and SQLite would delete its successor.
        """
        self.connection.close()
        self._reader.close()

    def _settle(self) -> None:
        """Make durable a last write whose sync failed or was cut off, before a node acts on it.

        After a failed sync the system may skip those pages, so they are copied to the database.
        """
        if files.has_log(self._path):
            files.sync(files.beside(self._path, "wal"))
            self.connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


class SqlTable(Generic[Key]):
    def __init__(self, database: Database, name: str) -> None:
        self._database = database
        self._name = name
        self._key_type = int if _KEY_TYPES[name] == "INTEGER" else bytes
        self._select = f"SELECT key, checksum, value FROM {name}"
        self._insert = (
            f"INSERT INTO {name} VALUES (?, ?, ?) ON CONFLICT (key) "
            "DO UPDATE SET checksum = excluded.checksum, value = excluded.value"
        )

    def put(self, key: Key, value: bytes) -> int:
        """Returns the row's checksum."""
        checksum = _checksum(self._name, key, value)
        self._database.connection.execute(self._insert, (key, checksum, value))
        return checksum

    def put_all(self, rows: Iterable[tuple[Key, bytes]]) -> None:
        self._database.connection.executemany(
            self._insert, ((key, _checksum(self._name, key, value), value) for key, value in rows)
        )

    def delete(self, first: Key, last: Key) -> None:
        self._database.connection.execute(
            f"DELETE FROM {self._name} WHERE key BETWEEN ? AND ?", (first, last)
        )

    def sweep(self, first: Key, last: Key) -> bool:
        """Delete the first few of these rows. Returns whether none is left."""
        rows = self._database.connection.execute(
            f"SELECT key, length(value) FROM {self._name} WHERE key BETWEEN ? AND ? "
            f"ORDER BY key LIMIT {_SWEPT_ROWS}",
            (first, last),
        ).fetchall()
        size = 0
        for count, (key, length) in enumerate(rows, 1):
            size += length or 0
            if size >= _SWEPT_BYTES or count == _SWEPT_ROWS:
                self.delete(first, key)
                return False
        self.delete(first, last)
        return True

    def keys(self, start: Key, stop: Key, limit: int) -> list[Key]:
        rows = self._rows(f"key >= ? AND key < ? ORDER BY key LIMIT {limit:d}", start, stop)
        return [key for key, _, _ in rows]

    def checksums(self) -> dict[Key, int]:
        """Check every row, holding one at a time."""
        with closing(self._database.connection.execute(self._select)) as cursor:
            return {key: checksum for key, checksum, _ in map(self._checked, cursor)}

    def get(self, key: Key, checksum: int | None = None) -> bytes | None:
        """The value of the row, if there is one, and if it has `checksum` where that is given."""
        for found, its_checksum, value in self._rows("key = ?", key):
            if found == key and checksum in (None, its_checksum):
                return value
        return None

    def require(self, key: Key, checksum: int | None = None) -> bytes:
        value = self.get(key, checksum)
        if value is None:
            raise DamageError(f"row {key!r} of {self._name} is missing")
        return value

    def span(self: "SqlTable[int]", start: int, stop: int) -> list[bytes]:
        """The values of consecutive rows that must all be there."""
        rows = self._rows("key >= ? AND key < ? ORDER BY key", start, stop)
        if len(rows) != stop - start or [key for key, _, _ in rows] != list(range(start, stop)):
            raise DamageError(f"one of the rows {start} to {stop - 1} of {self._name} is missing")
        return [value for _, _, value in rows]

    def _rows(self, condition: str, *arguments: Key) -> list[tuple[Key, int, bytes]]:
        cursor = self._database.connection.execute(f"{self._select} WHERE {condition}", arguments)
        return list(map(self._checked, cursor.fetchall()))

    def _checked(self, row: tuple[Key, int, bytes]) -> tuple[Key, int, bytes]:
        key, checksum, value = row
        typed = type(key) is self._key_type and type(checksum) is int and type(value) is bytes
        if not typed or checksum != _checksum(self._name, key, value):
            raise DamageError(f"row {key!r:.80} of {self._name} fails its checksum")
        return row


def _checksum(table: str, key: int | bytes, value: bytes) -> int:
    name = b"%d" % key if isinstance(key, int) else key
    return crc32(value, crc32(b"%b %d %b" % (table.encode(), len(name), name)))


_HISTORY = b"h/"
_TINY_BYTES = 16
"""Working state up to this size is remembered as it is written. Each turn reads such a record."""


class Records:
    """`digest` sums up the keys and checksums of the working state. The head keeps it."""

    def __init__(self, database: Database, digest: int) -> None:
        self._state: SqlTable[bytes] = SqlTable(database, "state")
        self._history: SqlTable[bytes] = SqlTable(database, "history")
        self._history_keys: SqlTable[bytes] = SqlTable(database, "history_keys")
        self._checksums = self._state.checksums()
        self._tiny: dict[bytes, bytes] = {}
        self.digest = 0
        for key, checksum in self._checksums.items():
            self._toggle(key, checksum)
        if self.digest != digest:
            raise DamageError("a record of its working state is missing or out of date")

    def write(self, key: bytes, value: bytes | None) -> None:
        if key.startswith(_HISTORY):
            if value is None:
                self._history.delete(key, key)
                self._history_keys.delete(key, key)
            else:
                self._history.put(key, value)
                self._history_keys.put(key, b"")
            return
        if key in self._checksums:
            self._toggle(key, self._checksums.pop(key))
            self._tiny.pop(key, None)
            if value is None:
                self._state.delete(key, key)
        if value is not None:
            self._checksums[key] = self._state.put(key, value)
            self._toggle(key, self._checksums[key])
            if len(value) <= _TINY_BYTES:
                self._tiny[key] = value

    def get(self, key: bytes) -> bytes | None:
        if key.startswith(_HISTORY):
            return self._get_history(key)
        if key in self._tiny:
            return self._tiny[key]
        return self._state.require(key, self._checksums[key]) if key in self._checksums else None

    def scan(self, prefix: bytes) -> list[tuple[bytes, bytes]]:
        keys = sorted(key for key in self._checksums if key.startswith(prefix))
        return [(key, self._state.require(key, self._checksums[key])) for key in keys]

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        return self._history_keys.keys(start, stop, limit)

    def _get_history(self, key: bytes) -> bytes | None:
        """A miss counts only if the second list of keys, on other pages of the file, agrees."""
        value = self._history.get(key)
        if value is None and self._history_keys.get(key) is not None:
            raise DamageError(f"the record {key!r} is missing")
        return value

    def _toggle(self, key: bytes, checksum: int) -> None:
        self.digest ^= int.from_bytes(blake2b(checksum.to_bytes(4) + key, digest_size=8).digest())
