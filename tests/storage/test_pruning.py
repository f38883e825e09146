import lzma
import random
import sqlite3
import subprocess
import sys
import time
import tracemalloc
from contextlib import closing, nullcontext
from pathlib import Path

import attrs
import pytest
from store_samples import effect, pruning_effect, stored_height

from qofab.errors import PrunedError, UsageError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import MemoryStore, SqliteStore
from qofab.storage._sqlite import index as _index
from qofab.testing import PRUNING_CHECKS

FIXTURES = Path(__file__).parent.parent / "fixtures"


def ask(path, query):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(query).fetchone()[0]


class EndsAtTheFloor(MemoryStore):
    def deliveries(self, start=1):
        return super().deliveries(max(start, self.floors().floor))


class ForgetsIdsWithDeliveries(MemoryStore):
    def heights(self, ids):
        return {id: h for id, h in super().heights(ids).items() if h >= self.floors().floor}


class KeepsFirstHeights(MemoryStore):
    def write(self, effect):
        seen = set()
        ids = [[id for id in each if not (id in seen or seen.add(id))] for each in effect.ids]
        super().write(attrs.evolve(effect, ids=ids))


class IncludesTheStop(MemoryStore):
    def history_keys(self, start, stop, limit):
        return super().history_keys(start, stop + b"\0", limit)


class DropsSkippedIds(MemoryStore):
    def write(self, effect):
        floors = effect.floors and attrs.evolve(effect.floors, ids=((),) * len(effect.floors.ids))
        super().write(attrs.evolve(effect, floors=floors))


class MovesFloorsFirst(MemoryStore):
    def write(self, effect):
        super().write(Persist(floors=effect.floors))
        super().write(attrs.evolve(effect, floors=None))


BROKEN = [EndsAtTheFloor, ForgetsIdsWithDeliveries, KeepsFirstHeights]
BROKEN += [IncludesTheStop, DropsSkippedIds, MovesFloorsFirst]


@pytest.mark.parametrize(("check", "broken"), list(zip(PRUNING_CHECKS, BROKEN, strict=True)))
def test_a_broken_store_fails_its_case(check, broken):
    store = broken()
    with pytest.raises(AssertionError):
        check(lambda: nullcontext(store))


@pytest.mark.parametrize("floors", [Floors(2, 2), Floors(3, 1), Floors(3, 4), Floors(9, 2)])
def test_floors_that_fall_or_skip_ids_are_refused(path, floors):
    with SqliteStore(path) as on_disk:
        for store in (on_disk, MemoryStore()):
            for height in (1, 2, 3):
                store.write(effect(height))
            store.write(Persist(floors=Floors(3, 2)))
            with pytest.raises(UsageError, match="floors"):
                store.write(Persist(floors=floors))
            assert store.floors() == Floors(3, 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_index_matches_a_dict_through_generations_merges_and_skips(path, seed, monkeypatch):
    monkeypatch.setattr(_index, "_RUN_IDS", 256)
    monkeypatch.setattr(_index, "_STEP_IDS", 16)
    chance = random.Random(seed)
    known = [chance.randbytes(32) for _ in range(4000)]
    latest, height, floors = {}, 0, Floors()
    for _ in range(5):
        with SqliteStore(path) as store:
            for _ in range(30):
                ids, new = tuple(chance.sample(known, chance.choice([0, 1, 120, 200]))), None
                if (draw := chance.random()) < 0.02:
                    new = Floors(height + 10, height + 9, (tuple(known[:50]),))
                    height += 9
                    latest |= dict.fromkeys(known[:50], height)
                elif draw < 0.12:
                    new = Floors(height + 1, max(floors.id_floor, height - chance.randrange(30)))
                height, floors = height + 1, new or floors
                delivery = Deliver(height, (b"",) * len(ids), (), b"")
                store.write(Persist((), (delivery,), (ids,), floors=new))
                latest |= dict.fromkeys(ids, height)
                asked = chance.sample(known, 100)
                kept = {id: latest[id] for id in asked if latest.get(id, 0) >= floors.id_floor}
                assert store.heights(asked) == kept


def test_a_pruned_store_stops_growing(path, monkeypatch):
    monkeypatch.setattr(_index, "_RUN_IDS", 2048)
    monkeypatch.setattr(_index, "_STEP_IDS", 128)
    sizes = []
    for heights in (range(1, 81), range(81, 241)):
        with SqliteStore(path) as store:
            for height in heights:
                store.write(pruning_effect(height, 256))
        sizes.append(path.stat().st_size)
    assert sizes[1] <= 1.1 * sizes[0]


def test_a_long_history_goes_in_bounded_steps_that_survive_a_restart(path):
    deliveries = tuple(Deliver(height, (), (), b"") for height in range(1, 1301))
    with SqliteStore(path) as store:
        store.write(Persist((), deliveries, ((),) * 1300))
        store.write(Persist(floors=Floors(1300, 1)))
    left = [ask(path, "SELECT count(*) FROM deliveries")]
    for _ in range(2):
        with SqliteStore(path) as store:
            store.write(Persist())
        left.append(ask(path, "SELECT count(*) FROM deliveries"))
    assert left == [788, 276, 1]


def test_a_file_of_format_1_is_upgraded_by_its_first_write_and_not_before(path):
    path.write_bytes(lzma.decompress((FIXTURES / "1" / "indexed.db.xz").read_bytes()))
    with SqliteStore(path) as store:
        with pytest.raises(UsageError):
            store.write(Persist(floors=Floors(2, 3)))
        assert ask(path, "PRAGMA user_version") == 1
        store.write(Persist())
        assert ask(path, "PRAGMA user_version") == 2
    with SqliteStore(path) as store:
        assert store.heights([bytes(32)]) == {bytes(32): 1}


def test_a_pruner_that_is_killed_leaves_whole_writes(path):
    script = (
        "import itertools, sys; from store_samples import *\n"
        "store = SqliteStore(sys.argv[1])\n"
        "for height in itertools.count(stored_height(store) + 1):\n"
        "    store.write(pruning_effect(height, 500)); print(height, flush=True)"
    )
    chance, height = random.Random(0), 0
    for _ in range(3):
        command, folder = [sys.executable, "-c", script, path], FIXTURES.parent / "support"
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=folder) as process:
            while int(process.stdout.readline()) < height + 19:
                pass
            time.sleep(chance.uniform(0, 0.01))
            process.kill()
        with SqliteStore(path, read_only=True) as store:
            assert_pruned_to(store, height := stored_height(store), 500)


def assert_pruned_to(store, height, size):
    effects = [pruning_effect(each, size) for each in range(1, height + 1)]
    floors = effects[-1].floors
    assert store.floors() == floors
    kept = [each.deliveries[0] for each in effects[floors.floor - 1 :]]
    assert list(store.deliveries(floors.floor)) == kept
    first_ids = {each.ids[0][0]: its_height for its_height, each in enumerate(effects, 1)}
    remembered = {id: each for id, each in first_ids.items() if each >= floors.id_floor}
    assert store.heights(list(first_ids)) == remembered


def test_a_store_of_format_1_can_be_pruned(path):
    path.write_bytes(lzma.decompress((FIXTURES / "1" / "indexed.db.xz").read_bytes()))
    ids = [(4096 * height).to_bytes(32) for height in range(9)]
    with SqliteStore(path) as store:
        store.write(Persist(floors=Floors(8, 5)))
    with SqliteStore(path) as store:
        assert store.heights(ids) == dict(zip(ids[4:], range(5, 10), strict=True))
        assert [delivery.height for delivery in store.deliveries(8)] == [8, 9]
        with pytest.raises(PrunedError, match="starts at height 8"):
            next(store.deliveries())


def test_a_store_of_format_2_opens_and_goes_on(path):
    path.write_bytes(lzma.decompress((FIXTURES / "2" / "pruned.db.xz").read_bytes()))
    with SqliteStore(path) as store:
        assert_pruned_to(store, 50, 4)
        for height in range(51, 90):
            store.write(pruning_effect(height, 4))
        assert_pruned_to(store, 89, 4)


def test_a_store_that_remembers_little_holds_little_memory(path):
    """Each generation of the index is new, so none may reserve what a full one needs."""
    tracemalloc.start()
    try:
        with SqliteStore(path) as store:
            for height in range(1, 41):
                store.write(pruning_effect(height, 4))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 2**20
