import random
import resource
import sqlite3
import time
from contextlib import closing, contextmanager

import pytest
from store_samples import assert_holds, effect, fill, stored_height
from sweeps import long

from qofab.errors import StoreError
from qofab.storage import SqliteStore


def wait_for(process, height):
    for line in process.stdout:
        if int(line) >= height:
            return
    raise AssertionError("the writer ended")


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("height", "kills"), [(122, 2), long(114, 4)])
def test_a_killed_writer_leaves_whole_writes_and_all_that_returned(path, writer, height, kills):
    chance = random.Random(0)
    fill(path, height, 4096)  # The index makes a run at 128, and then starts to merge.
    for _ in range(kills):
        with writer(size=4096, last=height + 12) as process:
            returned = height + 7
            wait_for(process, returned)
            time.sleep(chance.uniform(0, 0.02))
            process.kill()
            returned = max([returned, *map(int, process.stdout)])
        with SqliteStore(path, read_only=True) as store:  # Leaves the recovery to the next writer.
            height = stored_height(store)
        assert height in (returned, returned + 1)
    with SqliteStore(path) as store:
        assert_holds(store, height, 4096)


def test_a_draft_left_by_a_crash_does_not_stop_the_making_of_a_store(path):
    path.with_name("node.db-new").write_bytes(b"half of a first page")
    fill(path, 1)
    assert sorted(file.name for file in path.parent.iterdir()) == ["node.db", "node.db-lock"]


def test_the_lock_holds_against_another_process_and_dies_with_it(path, writer):
    with writer(last=2) as process:
        wait_for(process, 2)
        with pytest.raises(StoreError, match="in use"):
            SqliteStore(path)
    with SqliteStore(path) as store:
        assert_holds(store, 2)


@pytest.mark.parametrize("room", [700_000, long(2_000_000), 6_000_000])
def test_a_full_disk_fails_one_whole_write_and_the_store_opens_again(path, writer, room):
    with writer(size=4096, room=room) as process:
        height = 0
        while (line := process.stdout.readline()).strip().isdigit():
            height = int(line)
    assert "cannot write to the store" in line
    assert "full" in line
    with SqliteStore(path) as store:
        assert_holds(store, height, 4096)
        store.write(effect(height + 1, 4096))
        assert_holds(store, height + 1, 4096)


def test_the_same_object_goes_on_once_there_is_room(path):
    with SqliteStore(path) as store:
        for height in range(1, 30):
            store.write(effect(height, 4096))
        for height in range(30, 34):  # The index makes a run at 32.
            next_effect = effect(height, 4096)
            with pytest.raises(StoreError, match="cannot write"), files_limited_to(1):
                store.write(next_effect)
            assert store.heights(next_effect.ids[0]) == {}
            store.write(next_effect)
        assert_holds(store, 33, 4096)


def test_a_store_that_has_no_room_to_be_made_can_be_made_later(path):
    with pytest.raises(StoreError, match="cannot open"), files_limited_to(10_000):
        SqliteStore(path)
    fill(path, 1)


@pytest.mark.parametrize("harm", ["deleted", "cut short", "one bit"])
def test_a_log_that_lost_committed_writes_is_refused_and_kept(path, writer, harm):
    with writer(last=5) as process:
        wait_for(process, 5)
    log = path.with_name("node.db-wal")
    whole, main = log.read_bytes(), path.read_bytes()
    harmed = bytearray({"deleted": b"", "cut short": whole[:-100], "one bit": whole}[harm])
    if harm == "one bit":
        harmed[whole.index(b"history of 3")] ^= 1
    log.write_bytes(harmed)
    if harm == "deleted":
        log.unlink()

    with pytest.raises(StoreError, match=r"damaged: it holds [0-4] of its 5 writes"):
        SqliteStore(path)
    assert (log.read_bytes(), path.read_bytes()) == (harmed, main)
    log.write_bytes(whole)
    with SqliteStore(path) as store:
        assert_holds(store, 5)


def test_a_log_without_its_store_is_refused(path, writer):
    with writer(last=1) as process:
        wait_for(process, 1)
    path.unlink()
    with pytest.raises(StoreError, match="is missing, but its log"):
        SqliteStore(path)
    assert not path.exists()


def test_readers_see_whole_writes_beside_a_running_writer(path, writer):
    with writer(size=2000, last=100) as process:
        for least in (1, 20, 40, 60):
            wait_for(process, least)
            with SqliteStore(path, read_only=True) as store:
                assert stored_height(store) >= least
                assert_holds(store, stored_height(store), 2000)


def test_a_reader_changes_nothing_after_a_crash(path, writer):
    with writer(last=3) as process:
        wait_for(process, 3)
    files = [path, path.with_name("node.db-wal"), path.with_name("node.db-lock")]
    before = [file.read_bytes() for file in files]
    with SqliteStore(path, read_only=True) as store:
        assert_holds(store, 3)
    assert [file.read_bytes() for file in files] == before


def test_an_unfinished_iterator_does_not_hold_back_a_checkpoint(path):
    with SqliteStore(path) as store, closing(sqlite3.connect(path, timeout=0)) as connection:
        store.write(effect(1))
        store.write(effect(2))
        reader = store.deliveries()
        next(reader)
        assert connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)
        assert next(reader).height == 2
