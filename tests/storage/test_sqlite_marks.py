import random
import sqlite3
from contextlib import closing
from hashlib import sha256

import pytest

from qofab._base.codec import encode
from qofab.errors import StoreError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import SqliteStore
from qofab.storage._sqlite import index


def marking(height, keys):
    return {key: encode(height << 16 | position) for position, key in enumerate(keys)}


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchone()


@pytest.mark.parametrize("window", [None, 5, 150])
def test_marks_stay_exact_through_merges_pruning_skips_and_restarts(path, monkeypatch, window):
    monkeypatch.setattr(index, "_RUN_IDS", 256)
    monkeypatch.setattr(index, "_STEP_IDS", 16)
    chance, written, height, floor = random.Random(0), {}, 0, 1
    for _ in range(5):
        with SqliteStore(path) as store:
            for _ in range(30):
                records = {}
                for _ in range(chance.randrange(3)):
                    height += chance.choice([1, 1, 2, 9])
                    keys = [b"h/mark/p" + chance.randbytes(32) for _ in range(chance.randrange(30))]
                    keys += chance.sample(list(written), min(len(written), 2))
                    records |= marking(height, keys)
                    written |= {key: (height, records[key]) for key in keys}
                if window and chance.random() < 0.3:
                    floor = max(floor, height - window)
                store.write(Persist(tuple(records.items()), floors=Floors(floor, floor)))
                kept = {key: value for key, (at, value) in written.items() if at >= floor}
                assert store._marks([*written, b"h/mark/p" + bytes(32)]) == kept
    assert (window == 5) or run_sql(path, "SELECT count(*) FROM buckets")[0]
    with SqliteStore(path) as store:
        for _ in range(40):
            store.write(Persist(floors=Floors(height + 9, height + 9)))
        assert not store._marks(list(written))
    for table in "recent", "buckets", "filter", "history":
        assert run_sql(path, f"SELECT count(*) FROM {table}") == (0,)


def test_a_mark_is_never_a_delivered_id_and_no_id_is_a_mark(path):
    marked, unmarked = b"h/mark/p" + bytes(32), b"h/mark/s" + bytes(32)
    records, id = marking(1, [marked]), sha256(unmarked).digest()
    with SqliteStore(path) as store:
        store.write(Persist(tuple(records.items()), (Deliver(1, (b"",), (1,), b""),), ((id,),)))
    with SqliteStore(path, read_only=True) as store:
        assert store.heights([bytes(32), sha256(marked).digest(), id]) == {id: 1}
        assert (store.get(marked), store.get(unmarked)) == (records[marked], None)


@pytest.mark.parametrize(
    "loss",
    [
        "DELETE FROM state",
        "DELETE FROM recent WHERE key = (SELECT min(key) FROM recent)",
        "DELETE FROM recent WHERE key = (SELECT max(key) FROM recent)",
    ],
)
def test_lost_marks_are_noticed(path, loss):
    with SqliteStore(path) as store:
        for height in 3, 70:
            store.write(Persist(tuple(marking(height, [b"h/mark/%d" % height]).items())))
    run_sql(path, loss)
    with pytest.raises(StoreError, match="damaged"):
        SqliteStore(path)
