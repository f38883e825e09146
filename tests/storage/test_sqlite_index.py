import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from sweeps import long

from qofab.events import Deliver, Persist
from qofab.storage import SqliteStore
from qofab.storage._sqlite import index as _index


def random_ids(chance, count):
    return tuple(np.frombuffer(chance.randbytes(32 * count), "V32").tolist())


def delivering(height, ids):
    """The store takes ids on trust, so the payloads can be empty."""
    deliveries = [Deliver(h, (b"",) * len(each), (), b"") for h, each in enumerate(ids, height)]
    return Persist((), tuple(deliveries), tuple(ids))


@pytest.mark.parametrize(("lives", "levels"), [(2, 2), long(9, 3)])
def test_heights_stay_exact_through_merges_and_restarts(path, lives, levels):
    """Three levels of runs are far enough for the filter's first saves to be dropped."""
    chance, sample, height = random.Random(0), {}, 1
    for _ in range(lives):
        with SqliteStore(path) as store:
            assert store.heights(list(sample)) == sample
            for _ in range(16):
                ids = [random_ids(chance, chance.choice([1, 4000, 4096, 4096])) for _ in range(12)]
                store.write(delivering(height, ids))
                for each in ids:
                    sample.update(dict.fromkeys(each[::2000], height))
                    height += 1
                asked = chance.choices(list(sample), k=40)
                found = store.heights([*random_ids(chance, 200), b"short", *asked])
                assert found == {id: sample[id] for id in asked}

    with closing(sqlite3.connect(path)) as connection:
        query = "SELECT (SELECT min(key) FROM filter), (SELECT max(key) >> 48 FROM buckets)"
        oldest_save, top_level = connection.execute(query).fetchone()
    assert (oldest_save > 0) == (levels == 3)
    assert top_level == levels - 1


def test_no_id_is_lost_in_a_half_done_merge(path):
    chance = random.Random(1)
    ids = [random_ids(chance, 4096) for _ in range(150)]
    with SqliteStore(path) as store:
        store.write(delivering(1, ids))
    with SqliteStore(path) as store:
        for height in (1, 64, 128, 150):
            assert store.heights(ids[height - 1]) == dict.fromkeys(ids[height - 1], height)


def test_a_merge_stops_only_between_the_steps_that_the_format_names(path):
    chance, merged = random.Random(2), set()
    with SqliteStore(path) as store, closing(sqlite3.connect(path)) as connection:
        store.write(delivering(1, [random_ids(chance, 4096) for _ in range(128)]))
        for height in range(129, 139):
            store.write(delivering(height, [random_ids(chance, 2048)]))
            merged.update(*connection.execute("SELECT count(*) FROM buckets WHERE key >> 48 = 1"))
    assert merged == {0, 4 * 16, 4 * 32}


def test_ids_that_share_most_of_their_bytes_are_told_apart(path):
    ids = [number.to_bytes(32) for number in range(2**18)]
    stored = [tuple(ids[start : start + 8192 : 2]) for start in range(0, len(ids), 8192)]
    with SqliteStore(path) as store:
        store.write(delivering(1, stored))
    with SqliteStore(path) as store:
        assert store.heights(ids[:1000]) == dict.fromkeys(ids[:1000:2], 1)


def test_an_id_that_comes_again_has_its_latest_height_wherever_it_is_kept(path, monkeypatch):
    monkeypatch.setattr(_index, "_RUN_IDS", 256)
    chance, latest = random.Random(3), {}
    ids = random_ids(chance, 400)
    for first in range(1, 40, 4):
        with SqliteStore(path) as store:
            assert store.heights(ids) == latest
            for height in range(first, first + 4):
                again = tuple(chance.sample(ids, 50))
                store.write(delivering(height, [again]))
                latest.update(dict.fromkeys(again, height))
                assert store.heights(ids) == latest


def test_a_reader_takes_more_recent_ids_than_it_would_write(path, monkeypatch):
    chance = random.Random(4)
    ids = [random_ids(chance, 4096) for _ in range(4)]
    heights = {id: height for height, each in enumerate(ids, 1) for id in each}
    with SqliteStore(path) as store:
        store.write(delivering(1, ids[:3]))
    monkeypatch.setattr(_index, "_RUN_IDS", 256)
    with SqliteStore(path) as store:
        store.write(delivering(4, ids[3:]))
        assert store.heights(list(heights)) == heights
