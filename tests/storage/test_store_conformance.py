import sqlite3
import subprocess
import sys
import threading
from contextlib import nullcontext
from types import SimpleNamespace

import attrs
import pytest
from sweeps import long

import qofab
from qofab.errors import StoreError, UsageError
from qofab.events import Persist
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import PRUNING_CHECKS, STORE_CHECKS

CHECKS = {check.__name__: check for check in STORE_CHECKS if check not in PRUNING_CHECKS}


@pytest.mark.parametrize("check", STORE_CHECKS)
def test_the_memory_store_conforms(check):
    store = MemoryStore()
    check(lambda: nullcontext(store))


@pytest.mark.parametrize("check", STORE_CHECKS)
def test_the_sqlite_store_conforms(check, path):
    check(lambda: SqliteStore(path))


class Sound(MemoryStore):
    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass


class TakesEmptyForMissing(Sound):
    def get(self, key):
        return super().get(key) or None


class CutsValuesShort(Sound):
    def get(self, key):
        value = super().get(key)
        return value and value[:65535]


class NeverReplaces(Sound):
    def write(self, effect):
        records = [(k, v) for k, v in effect.records if v is None or self.get(k) is None]
        super().write(attrs.evolve(effect, records=records))


class ScansBelowFF(Sound):
    def scan(self, prefix):
        return [record for record in super().scan(prefix) if record[0] < prefix + b"\xff"]


class ReadsOnePage(Sound):
    def deliveries(self, start=1):
        return iter(list(super().deliveries(start))[:100])


class LocksWhileReading(Sound):
    readers = 0

    def deliveries(self, start=1):
        self.readers += 1
        yield from super().deliveries(start)
        self.readers -= 1

    def write(self, effect):
        if self.readers:
            raise StoreError("locked")
        super().write(effect)


class ComparesPrefixes(Sound):
    def heights(self, ids):
        known = {id[:16]: height for id, height in self._heights.items()}
        return {id: known[id[:16]] for id in ids if id[:16] in known}


class ForgetsOldIds(Sound):
    def heights(self, ids):
        found = super().heights(ids)
        return {id: height for id, height in found.items() if height > len(self._deliveries) - 10}


class CommitsInParts(Sound):
    def write(self, effect):
        super().write(Persist(effect.records))
        super().write(attrs.evolve(effect, records=()))


class LosesHistoryOnClosing(Sound):
    def __exit__(self, *exception):
        self.write(Persist([(key, None) for key in self.history_keys(b"h/", b"h0", 10**6)]))


class StaysInItsThread(Sound):
    def write(self, effect):
        if threading.current_thread() is not self.thread:
            raise sqlite3.ProgrammingError("another thread")
        super().write(effect)

    def __enter__(self):
        self.thread = threading.current_thread()
        return self


BROKEN = {
    "records_come_back": TakesEmptyForMissing,
    "large_records_come_back": CutsValuesShort,
    "state_is_replaced_and_deleted": NeverReplaces,
    "scans_are_exact_and_ordered": ScansBelowFF,
    "deliveries_start_at_any_height": ReadsOnePage,
    "reading_allows_writes": LocksWhileReading,
    "heights_are_exact": ComparesPrefixes,
    "heights_are_permanent": ForgetsOldIds,
    "failed_writes_store_nothing": CommitsInParts,
    "writes_survive_reopening": LosesHistoryOnClosing,
    "any_thread_may_call": StaysInItsThread,
}


def fails(check, store):
    try:
        check(lambda: store)
    except (AssertionError, StoreError, sqlite3.Error):
        return True
    return False


@pytest.mark.parametrize("names", [set(CHECKS) - {"heights_are_permanent"}, long(set(CHECKS))])
@pytest.mark.parametrize("case", CHECKS)
def test_a_broken_store_fails_its_case_and_no_other(case, names):
    failed = [name for name in {case, *names} if fails(CHECKS[name], BROKEN[case]())]
    assert failed == [case]


def test_a_store_that_lacks_methods_is_refused_at_once_with_their_names():
    cluster, [key] = qofab.generate_cluster(1)
    names = ("write", "get", "scan", "heights", "deliveries")
    store = SimpleNamespace(**{name: getattr(MemoryStore(), name) for name in names})
    with pytest.raises(UsageError, match="it lacks floors and history_keys"):
        qofab.Replica(cluster, key, store)


def test_the_checks_need_no_pytest():
    code = "import sys; sys.modules['pytest'] = None; from qofab.testing import STORE_CHECKS"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
