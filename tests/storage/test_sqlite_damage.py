import random
import sqlite3
from contextlib import closing

import pytest
from store_samples import assert_holds, effect, fill
from sweeps import long

from qofab.errors import StoreError
from qofab.storage import SqliteStore

PAGE = 8192


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "node.db"
    fill(path, 12)
    return path.read_bytes()


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Has one run of the index, and recent ids after it."""
    path = tmp_path_factory.mktemp("large") / "node.db"
    fill(path, 33, 4096)
    return path.read_bytes()


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


@pytest.mark.parametrize("flips", [60, long(300)])
def test_a_flipped_bit_is_refused_or_changes_no_answer(path, small, flips):
    chance = random.Random(0)
    used = [at for at, byte in enumerate(small) if byte]
    refused = 0
    for at in [*range(110), *chance.sample(used, flips)]:
        damaged = bytearray(small)
        damaged[at] ^= 1 << chance.randrange(8)
        path.write_bytes(damaged)
        try:
            with SqliteStore(path, read_only=True) as store:
                assert_holds(store, 12)
        except StoreError:
            refused += 1
    assert refused > flips * 2 / 3


@pytest.mark.parametrize("kept", [0, 10, 100, PAGE, 5 * PAGE + 1, -PAGE, -1])
def test_a_truncated_file_is_refused_and_left_as_it_is(path, small, kept):
    path.write_bytes(small[:kept])
    with pytest.raises(StoreError, match=r"truncated|damaged"):
        SqliteStore(path)
    assert path.read_bytes() == small[:kept]


def test_a_zeroed_page_of_a_table_in_use_is_refused(path, small):
    path.write_bytes(small)
    with closing(sqlite3.connect(path)) as connection:
        unused = "('buckets', 'filter')"
        query = f"SELECT rootpage FROM sqlite_master WHERE tbl_name NOT IN {unused}"
        pages = [page for (page,) in connection.execute(query)]
    assert len(pages) == 8
    for page in pages:
        path.write_bytes(small[: (page - 1) * PAGE] + bytes(PAGE) + small[page * PAGE :])
        with pytest.raises(StoreError, match="damaged"), SqliteStore(path) as store:
            assert_holds(store, 12)


def test_a_page_that_missed_a_write_is_refused_or_changes_no_answer(path):
    fill(path, 1)
    old = path.read_bytes()
    with SqliteStore(path) as store:
        store.write(effect(2))
    new = path.read_bytes()
    pages = [at for at in range(0, len(new), PAGE) if old[at : at + PAGE] != new[at : at + PAGE]]
    assert len(pages) >= 7
    for at in pages:
        path.write_bytes(new[:at] + old[at : at + PAGE] + new[at + PAGE :])
        try:
            with SqliteStore(path) as store:
                assert_holds(store, 2)
        except StoreError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    "script",
    [
        "DELETE FROM head",
        "DELETE FROM state WHERE key = CAST('s/last' AS BLOB)",
        "DELETE FROM state",
        "UPDATE state SET value = x'00' WHERE key = CAST('s/last' AS BLOB)",
        "UPDATE state SET value = NULL",
        "DELETE FROM recent",
        "UPDATE recent SET value = substr(value, 33)",
        "DELETE FROM filter",
        "UPDATE filter SET value = zeroblob(length(value))",
        "DROP TABLE buckets",
        "CREATE TRIGGER undo AFTER INSERT ON state BEGIN DELETE FROM state; END",
    ],
)
def test_damage_to_what_a_start_needs_is_refused_at_the_opening(path, large, script):
    path.write_bytes(large)
    run_sql(path, script)
    before = path.read_bytes()
    with pytest.raises(StoreError, match="is damaged"):
        SqliteStore(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "script",
    [
        "DELETE FROM deliveries WHERE key = 4",
        "DELETE FROM deliveries WHERE key = 33",
        "UPDATE deliveries SET (checksum, value) ="
        " (SELECT checksum, value FROM deliveries WHERE key = 2) WHERE key = 1",
        "UPDATE history SET value = x'00' WHERE rowid = 5",
        "UPDATE history SET key = CAST('h/round/0005x' AS BLOB) WHERE rowid = 5",
        "DELETE FROM history WHERE rowid = 1",
        "DELETE FROM history WHERE rowid = 5",
        "DELETE FROM history WHERE rowid = 33",
        "DELETE FROM history",
        "DELETE FROM buckets WHERE key % 2",
        "UPDATE buckets SET value = substr(value, 41)",
    ],
)
def test_damage_to_the_history_is_refused_when_it_is_read(path, large, script):
    path.write_bytes(large)
    run_sql(path, script)
    with SqliteStore(path) as store, pytest.raises(StoreError, match="is damaged"):
        assert_holds(store, 33, 4096)


def test_a_merge_does_not_give_damage_a_good_checksum(path, large):
    path.write_bytes(large)
    run_sql(path, "UPDATE buckets SET value = substr(value, 41) WHERE key = 3")
    with SqliteStore(path) as store, pytest.raises(StoreError, match="row 3 of buckets"):
        for height in range(34, 131):
            store.write(effect(height, 4096))


def test_a_record_that_goes_missing_while_the_store_is_open_is_noticed(path, small):
    path.write_bytes(small)
    with SqliteStore(path) as store:
        run_sql(path, "DELETE FROM state")
        with pytest.raises(StoreError, match="missing"):
            store.get(b"s/last")
