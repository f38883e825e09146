"""A store's files: making, recognising and following them, and keeping a second writer out.

Nothing here opens an existing database except through SQLite. Closing any other descriptor of
that file would drop the POSIX locks that SQLite holds on it for the rest of the process.
"""

import atexit
import fcntl
import logging
import os
import sqlite3
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Protocol
from weakref import WeakSet
from zlib import crc32

from qofab.errors import StoreError

APPLICATION_ID = int.from_bytes(b"qofb")
FORMAT = 2
"""A file of format 1 gets this one in its next write."""
PAGE_SIZE = 8192

_PRIVATE = 0o600
"""SQLite gives the log and its index the mode of the database."""
_WAL_MODE_AT = 18
"""Where an SQLite header has two bytes that are both 2 in WAL mode."""

_log = logging.getLogger("qofab.storage")
_log.addHandler(logging.NullHandler())


def beside(path: Path, suffix: str) -> Path:
    return Path(f"{path}-{suffix}")


def _companions(path: Path) -> list[Path]:
    return [beside(path, suffix) for suffix in ("wal", "shm", "lock")]


def connect(path: Path, options: str) -> sqlite3.Connection:
    connection = sqlite3.connect(
        f"{path.as_uri()}?{options}", uri=True, isolation_level=None, check_same_thread=False
    )
    connection.text_factory = bytes
    return connection


def check_path(path: Path, *, must_exist: bool) -> None:
    """Refuse what is not a store, nor a place for one, without leaving a file beside it."""
    if path.is_dir():
        raise StoreError(f"{path} is a directory, but a store is a file: name one inside it")
    if not path.parent.is_dir():
        raise StoreError(f"cannot open the store {path}: there is no directory {path.parent}")
    if not path.exists():
        if must_exist:
            raise StoreError(f"there is no store at {path}")
        return
    if not path.is_file():
        raise StoreError(f"{path} is not a qofab store: it is not a regular file")
    if not path.stat().st_size:
        raise StoreError(f"{path} is empty, so it is not a qofab store or it has been truncated")
    with closing(connect(path, "mode=ro&immutable=1")) as connection:
        # During a checkpoint the header is ahead of the file. This makes SQLite accept that.
        connection.execute("PRAGMA writable_schema = ON")
        check_format(path, connection)


def check_format(path: Path, connection: sqlite3.Connection) -> int:
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID or version < 1:
        raise StoreError(f"{path} is not a qofab store, or its header is damaged")
    if version > FORMAT:
        raise StoreError(
            f"the store {path} has format {version}, newer than this qofab's {FORMAT}: "
            "upgrade qofab"
        )
    return int(version)


def has_log(path: Path) -> bool:
    try:
        return beside(path, "wal").stat().st_size > 0
    except FileNotFoundError:
        return False


def create(path: Path, fill: Callable[[sqlite3.Connection], None]) -> None:
    """The file appears whole or not at all, so an empty one is never taken for a new store."""
    if has_log(path):
        raise StoreError(
            f"the store {path} is missing, but its log {beside(path, 'wal').name} is there: "
            "put the store back"
        )
    draft = beside(path, "new")
    draft.unlink(missing_ok=True)
    try:
        draft.touch(_PRIVATE, exist_ok=False)
        with closing(connect(draft, "mode=rw")) as connection:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("PRAGMA synchronous = OFF")
            fill(connection)
        with draft.open("r+b", buffering=0) as file:
            file.seek(_WAL_MODE_AT)
            file.write(b"\2\2")
            os.fsync(file.fileno())
        for leftover in _companions(path):
            with suppress(FileNotFoundError, PermissionError):
                leftover.chmod(_PRIVATE)
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class OpenFiles:
    """The files that a writer has open, which must stay where its next start will look for them.

    The system lets a process write on to a file that has lost its name, and reports no error.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = {file: file.stat() for file in (path, *_companions(path))}

    def warn_if_exposed(self) -> None:
        exposed = [file.name for file, status in self._seen.items() if status.st_mode & 0o077]
        if exposed:
            _log.warning(
                "other users have access to the store %s, which holds payloads that are not yet "
                "ordered: chmod 600 %s",
                *(self._path, " ".join(exposed)),
            )

    def check_in_place(self) -> None:
        for file, before in self._seen.items():
            try:
                now = os.stat(file)
            except PermissionError:  # The host may give up its privileges after the opening.
                continue
            except (FileNotFoundError, NotADirectoryError):
                raise self._lost(file, "deleted or moved") from None
            if not os.path.samestat(before, now):
                raise self._lost(file, "replaced")
            if file is self._path and now.st_size < before.st_size:  # A database only grows.
                raise self._lost(file, "overwritten or cut short")
            self._seen[file] = now

    def _lost(self, file: Path, how: str) -> StoreError:
        return StoreError(
            f"the store {self._path} is no longer in its place: {file.name} was {how} while it "
            "was open, so a restart might not find what is written now"
        )


class WriterLock:
    """An flock, which ends with its process, on a file that also notes the number of writes.

    SQLite takes a damaged or missing log for one whose writes never committed, and silently goes
    back in time. The note shows that. It is not synced: it may lag, but it is never ahead.
    """

    def __init__(self, path: Path) -> None:
        descriptor = os.open(beside(path, "lock"), os.O_RDWR | os.O_CREAT, _PRIVATE)
        self._file = os.fdopen(descriptor, "r+b", buffering=0)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._file.close()
            if isinstance(error, BlockingIOError):
                raise StoreError(
                    f"the store {path} is in use: another process or SqliteStore has it open "
                    "for writing"
                ) from None
            raise

    def note(self, salt: bytes, writes: int) -> None:
        with suppress(OSError):  # The write has committed, so it must not be reported as failed.
            os.pwrite(self._file.fileno(), _note(salt, writes), 0)

    def noted(self, salt: bytes) -> int:
        """The writes that the store with this salt is known to have committed."""
        note = os.pread(self._file.fileno(), len(_note(salt, 0)), 0)
        writes = int.from_bytes(note[:8])
        return writes if note == _note(salt, writes) else 0

    def close(self) -> None:
        with suppress(OSError):  # Closing alone would leave the lock to a child that has a copy.
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._file.close()

    def disown(self) -> None:
        """Close a child's copy. The parent keeps the lock."""
        self._file.close()


def _note(salt: bytes, writes: int) -> bytes:
    count = writes.to_bytes(8)
    return count + crc32(salt + count).to_bytes(4)


# Keeping a forked process from holding or harming its parent's stores.
#
# A child gets copies of the writer's lock and of SQLite's connections, but not SQLite's own locks.
# It gives up the lock at once. The connections stay untouched until it opens a store or exits:
# another thread of the parent may have held a mutex of SQLite's, and the child would hang on it.


class Guarded(Protocol):
    _mutex: threading.RLock

    def _disown(self) -> Callable[[], None]:
        """Become unusable in the child. Returns what closes the connections."""


_stores: WeakSet[Guarded] = WeakSet()
_stores_mutex = threading.RLock()
_held: list[ExitStack] = []
_inherited: list[Callable[[], None]] = []


def guard(store: Guarded) -> None:
    with _stores_mutex:
        _stores.add(store)


@atexit.register
def close_inherited() -> None:
    """SQLite would take an inherited connection's locks and index for those of a new one."""
    while _inherited:
        _inherited.pop()()


def _pause() -> None:
    """A child that got half a transaction would undo it in the memory that both share."""
    mutexes = ExitStack()
    mutexes.enter_context(_stores_mutex)
    _held.append(mutexes)
    for store in _stores:
        mutexes.enter_context(store._mutex)


def _resume() -> None:
    _held.pop().close()


def _resume_in_child() -> None:
    _resume()
    _inherited.extend(store._disown() for store in _stores)
    _stores.clear()


os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_resume_in_child)
