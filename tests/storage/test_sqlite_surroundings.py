"""What operators, hosts and systems do around a store."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import store_samples
from store_samples import assert_holds, effect, fill, stored_height
from troubled_host import no_descriptors

from qofab.errors import StoreError
from qofab.storage import SqliteStore

FILES = ["node.db", "node.db-lock", "node.db-shm", "node.db-wal"]


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def test_a_host_can_forbid_making_a_store(path):
    with pytest.raises(StoreError, match="there is no store"):
        SqliteStore(path, create=False)
    assert not list(path.parent.iterdir())
    fill(path, 1)
    with SqliteStore(path, create=False) as store:
        store.write(effect(2))
        assert_holds(store, 2)


def replace_with_a_copy(file):
    subprocess.run(["cp", "-R", file, f"{file}.copy"], check=True)
    file.rename(f"{file}.old")
    os.rename(f"{file}.copy", file)


def delete(file):
    shutil.rmtree(file) if file.is_dir() else file.unlink()


def move(file):
    file.rename(f"{file}.moved")


@pytest.mark.parametrize("name", [".", *FILES])
@pytest.mark.parametrize("harm", [delete, move, replace_with_a_copy])
def test_no_write_returns_once_a_file_or_the_folder_has_left_its_place(tmp_path, harm, name):
    folder = tmp_path / "data"
    folder.mkdir()
    with SqliteStore(folder / "node.db") as store:
        store.write(effect(1))
        harm(folder / name)
        for _ in range(2):
            with pytest.raises(StoreError, match="is no longer in its place"):
                store.write(effect(stored_height(store) + 1))


def test_no_write_returns_once_an_older_copy_is_written_over_the_store(path):
    fill(path, 1)
    older = shutil.copy(path, path.with_name("older"))
    with SqliteStore(path) as store:
        store.write(effect(2, 2000))
    with SqliteStore(path) as store:
        store.write(effect(3))
        subprocess.run(["cp", older, path], check=True)
        with pytest.raises(StoreError, match="overwritten"):
            store.write(effect(4))


def test_a_folder_that_was_moved_under_a_writer_holds_all_that_it_wrote(tmp_path):
    (tmp_path / "old").mkdir()
    with SqliteStore(tmp_path / "old" / "node.db") as store:
        store.write(effect(1))
        (tmp_path / "old").rename(tmp_path / "new")
        with pytest.raises(StoreError, match="deleted or moved"):
            store.write(effect(2))
    with SqliteStore(tmp_path / "new" / "node.db", create=False) as store:
        assert_holds(store, 2)


@pytest.mark.parametrize("leftovers", [[], ["new", "lock", "shm", "wal"]])
def test_a_new_store_is_private(path, usual_umask, caplog, leftovers):
    for suffix in leftovers:
        path.with_name(f"node.db-{suffix}").touch()
    with SqliteStore(path) as store:
        store.write(effect(1))
        modes = {file.name: file.stat().st_mode & 0o777 for file in path.parent.iterdir()}
    assert modes == dict.fromkeys(FILES, 0o600)
    assert caplog.messages == []


def test_a_store_that_others_can_read_opens_with_a_warning(path, caplog):
    fill(path, 1)
    path.chmod(0o644)
    with SqliteStore(path) as store:
        assert_holds(store, 1)
    [warning] = caplog.messages
    assert str(path) in warning and "chmod 600 node.db node.db-wal" in warning
    assert path.stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize(
    "script",
    [
        "ANALYZE",
        "SELECT * FROM state WHERE key > x'00'; PRAGMA optimize(0x10002)",
        "REINDEX",
        "VACUUM",
        "ANALYZE; PRAGMA journal_mode = DELETE; PRAGMA page_size = 512; VACUUM",
    ],
)
def test_a_store_works_after_routine_maintenance(path, script):
    fill(path, 3)
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)
    with SqliteStore(path, read_only=True) as store:
        assert_holds(store, 3)
    with SqliteStore(path) as store:
        store.write(effect(4))
        assert_holds(store, 4)


def test_an_open_store_needs_no_more_descriptors(path):
    with SqliteStore(path) as store, no_descriptors():
        for height in range(1, 35):  # The index makes a run at 32.
            store.write(effect(height, 4096))
        assert_holds(store, 34, 4096)


def test_a_store_is_made_where_sqlite3_has_no_serialize(path, monkeypatch):
    class Older(sqlite3.Connection):
        serialize = deserialize = property()

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Older))
    fill(path, 2)
    with SqliteStore(path) as store:
        assert_holds(store, 2)
    with closing(connect(path)) as connection:
        assert connection.execute("PRAGMA page_size").fetchone() == (8192,)


def write_until_a_sync_fails(path):
    """The lines that the writer prints. It leaves without closing the store."""
    script = (
        "import os, sys, store_samples; sys.stdin.read = lambda: os._exit(0); "
        "store_samples.write_on(sys.argv[1], 3, 20, 2**31)"
    )
    strace = ["strace", "-o", os.devnull, "-e", "inject=fsync,fdatasync:error=EIO:when=6+"]
    command = [*strace, sys.executable, "-c", script, path]
    folder = os.path.dirname(store_samples.__file__)
    return subprocess.check_output(command, cwd=folder, text=True, timeout=60).splitlines()


@pytest.mark.skipif(not shutil.which("strace"), reason="strace makes the sync fail")
def test_a_write_whose_sync_fails_is_whole_or_absent_and_durable_once_it_is_seen(path):
    fill(path, 1)
    *returned, error = write_until_a_sync_fails(path)
    assert "cannot write to the store" in error
    with SqliteStore(path, read_only=True) as store:
        height = stored_height(store)
        assert height - int(returned[-1]) in (0, 1)
        assert_holds(store, height)
    with SqliteStore(path):
        # The database alone holds it now, whatever became of the log's pages.
        subprocess.run(["cp", path, path.with_name("copy")], check=True)
    with SqliteStore(path.with_name("copy")) as store:
        assert_holds(store, height)
