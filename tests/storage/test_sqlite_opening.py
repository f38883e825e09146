import os
import sqlite3
from contextlib import closing

import attrs
import pytest
from store_samples import assert_holds, effect, fill

from qofab.errors import StoreError, UsageError
from qofab.events import Persist
from qofab.storage import SqliteStore

either_way = pytest.mark.parametrize("read_only", [False, True])


def files_in(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir() if file.is_file()}


def assert_refused_untouched(path, read_only, cause):
    before = files_in(path.parent)
    with pytest.raises(StoreError, match=cause) as refusal:
        SqliteStore(path, read_only=read_only)
    assert str(path) in str(refusal.value)
    assert files_in(path.parent) == before


@either_way
def test_a_newer_format_is_refused(path, read_only):
    fill(path, 1)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")
    assert_refused_untouched(path, read_only, "format 3, newer .* upgrade qofab")


def test_a_newer_format_that_is_still_in_the_log_is_refused(path):
    fill(path, 1)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")
        with pytest.raises(StoreError, match="format 3"):
            SqliteStore(path)


@either_way
@pytest.mark.parametrize("content", [b"", b"x", b"[cluster]\n" * 1000, bytes(8192)], ids=len)
def test_another_kind_of_file_is_refused(path, read_only, content):
    path.write_bytes(content)
    assert_refused_untouched(path, read_only, "not a qofab store")


@either_way
@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_another_programs_database_is_refused(path, read_only, journal):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(f"PRAGMA journal_mode = {journal}; CREATE TABLE accounts (name)")
    assert_refused_untouched(path, read_only, "not a qofab store")


@either_way
@pytest.mark.parametrize(
    ("make", "cause"), [(os.mkdir, "is a directory"), (os.mkfifo, "not a regular file")]
)
def test_what_is_not_a_file_is_refused(path, read_only, make, cause):
    make(path)
    assert_refused_untouched(path, read_only, cause)


@either_way
def test_a_missing_directory_is_refused(tmp_path, read_only):
    with pytest.raises(StoreError, match="there is no directory"):
        SqliteStore(tmp_path / "missing" / "node.db", read_only=read_only)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [None, 3, b"node.db", "", ":memory:", "a\0b"])
def test_what_is_not_a_path_is_refused(name):
    with pytest.raises(UsageError, match="path must"):
        SqliteStore(name)


def test_a_name_is_not_read_as_a_uri(tmp_path):
    path = tmp_path / "a b?mode=memory#%41é"
    fill(str(path), 2)
    with SqliteStore(path) as store:
        assert_holds(store, 2)


def test_a_second_writer_is_refused_under_any_name_until_the_first_closes(path):
    link = path.with_name("link")
    link.symlink_to(path)
    with SqliteStore(path) as store:
        for name in (path, link):
            with pytest.raises(StoreError, match="in use"):
                SqliteStore(name)
        store.write(effect(1))
    with SqliteStore(link) as store:
        assert_holds(store, 1)


def test_two_writers_cannot_both_go_on_if_the_lock_file_is_deleted(path):
    with SqliteStore(path) as first:
        path.with_name("node.db-lock").unlink()
        with SqliteStore(path) as second:
            second.write(effect(1))
            for _ in range(2):
                with pytest.raises(StoreError, match="something else has written"):
                    first.write(Persist(((b"s/last", b"other"),)))
            assert_holds(second, 1)


def test_an_older_copy_in_the_stores_place_is_refused(path):
    fill(path, 1)
    older = path.read_bytes()
    with SqliteStore(path) as store:
        store.write(effect(2))
    path.write_bytes(older)
    with pytest.raises(StoreError, match="holds 1 of its 2 writes"):
        SqliteStore(path)


def test_a_closed_store_is_one_file_that_can_move(path):
    fill(path, 3)
    with SqliteStore(path.rename(path.with_name("moved"))) as store:
        assert_holds(store, 3)
    with SqliteStore(path) as store:
        assert list(store.deliveries()) == []


def test_a_reader_makes_no_store(path):
    assert_refused_untouched(path, True, "there is no store")


def test_a_reader_cannot_write(path):
    fill(path, 1)
    before = path.read_bytes()
    with SqliteStore(path, read_only=True) as store, pytest.raises(StoreError, match="read-only"):
        store.write(effect(2))
    assert path.read_bytes() == before


def test_a_reader_keeps_its_snapshot_while_writers_come_and_go(path):
    def rows_of_the_first_run():
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("SELECT count(*) FROM buckets WHERE key < 512").fetchone()[0]

    fill(path, 33, 4096)
    assert rows_of_the_first_run() == 512
    with SqliteStore(path, read_only=True) as reader:
        for heights in (range(34, 100), range(100, 193)):
            with SqliteStore(path) as store:
                for height in heights:
                    store.write(effect(height, 4096))
        assert rows_of_the_first_run() == 0  # The run that the reader needs has been merged.
        assert_holds(reader, 33, 4096)


def test_a_closed_store_says_so(path):
    with SqliteStore(path) as store:
        store.write(effect(1))
        reader = store.deliveries()
    store.close()
    for call in (reader.__next__, lambda: store.get(b"s/last"), lambda: store.write(effect(2))):
        with pytest.raises(StoreError, match="closed"):
            call()


def changed_delivery(**changes):
    return attrs.evolve(effect(2), deliveries=(attrs.evolve(effect(2).deliveries[0], **changes),))


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (effect(1), "next height is 2, not 1"),
        (effect(3), "next height is 2, not 3"),
        (effect(2, 4097), "at most 4096"),
        (effect(2).deliveries[0], "takes a Persist"),
        (Persist(((b"s/last", "text"),)), "must be bytes"),
        (Persist((("s/last", b""),)), "must be bytes"),
        (attrs.evolve(effect(2), ids=()), "ids for each delivery"),
        (attrs.evolve(effect(2), ids=((b"short",) * 3,)), "32 bytes"),
        (changed_delivery(payloads=("a", "b", "c")), "must be bytes"),
    ],
)
def test_an_effect_that_could_not_be_read_back_is_refused(path, bad, cause):
    with SqliteStore(path) as store:
        store.write(effect(1))
        with pytest.raises(UsageError, match=cause):
            store.write(bad)
        assert_holds(store, 1)
