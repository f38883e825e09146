"""Numbered effects for the store tests, and a writer of them to run as a process."""

import resource
import sys
from functools import lru_cache
from hashlib import sha256
from itertools import count

import attrs

from qofab.errors import StoreError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import SqliteStore


@lru_cache(maxsize=64)
def effect(height, size=3):
    """Delivers at `height`, replaces one record, swaps another and adds one to the history."""
    payloads = tuple(b"payload %d of %d" % (position, height) for position in range(size))
    records = (
        (b"s/last", b"last is %d" % height),
        (b"s/pack/%d" % (height - 1), None),
        (b"s/pack/%d" % height, b"".join(payloads)),
        (b"h/round/%04d" % height, b"history of %d" % height),
    )
    ids = tuple(sha256(payload).digest() for payload in payloads)
    return Persist(records, (Deliver(height, payloads, (size,), ids[0]),), (ids,))


def pruning_effect(height, size):
    """Also keeps five deliveries, and the ids of at least the last sixteen."""
    plain = effect(height, size)
    records = (*plain.records, (b"h/round/%04d" % (height - 5), None))
    floors = Floors(max(height - 4, 1), max(height // 8 * 8 - 16, 1))
    return attrs.evolve(plain, records=records, floors=floors)


def fill(path, height, size=3):
    with SqliteStore(path) as store:
        for each in range(1, height + 1):
            store.write(effect(each, size))


def stored_height(store):
    return int((store.get(b"s/last") or b"0").split()[-1])


def assert_holds(store, height, size=3):
    """The store holds all of the effects up to `height`, and nothing of the next."""
    *stored, unstored = [effect(each, size) for each in range(1, height + 2)]
    last, _, pack, _ = stored[-1].records
    assert list(store.scan(b"s/")) == [last, pack]
    assert list(store.deliveries()) == [each.deliveries[0] for each in stored]
    for each in stored:
        key, value = each.records[-1]
        assert store.get(key) == value
        ids = each.ids[0][:: size // 20 + 1]
        assert store.heights(ids) == dict.fromkeys(ids, each.deliveries[0].height)
    assert store.get(unstored.records[-1][0]) is None
    assert store.heights(unstored.ids[0]) == {}


def write_on(path, size, last, room):
    """Print each height once it is stored. After the last, or a failure, wait to be killed."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    store = SqliteStore(path)
    for height in count(stored_height(store) + 1):
        try:
            store.write(effect(height, size))
        except StoreError as error:
            assert_holds(store, height - 1, size)
            print(error, flush=True)
            break
        print(height, flush=True)
        if height == last:
            break
    sys.stdin.read()


if __name__ == "__main__":
    write_on(sys.argv[1], *map(int, sys.argv[2:]))
