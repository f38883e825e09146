"""The conformance check for stores: one named case for each promise of the contract."""

import random
import reprlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from hashlib import sha256
from itertools import islice
from typing import Any, TypeAlias

import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import MAX_ITEMS, MIB
from qofab.errors import PrunedError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import Store

OpenStore: TypeAlias = Callable[[], AbstractContextManager[Store]]


def records_come_back(open_store: OpenStore) -> None:
    """Keys and values are any bytes, and an empty value is not a missing one."""
    keys = [b"a", b"A", b"a ", b"a\0", b"a\0b", b"\xff", b"", b"k" * 200]
    values = [b"", b"\0", b"\xff\xfe", b"1", b"01", b"'", b"\r\n", bytes(range(256))]
    records = {
        kind + key: value
        for kind in (b"s/", b"h/")
        for key, value in zip(keys, values, strict=True)
    }
    with open_store() as store:
        store.write(Persist(tuple(records.items())))
        for key, value in records.items():
            expect(f"get({key!r})", store.get(key), value)
        for key in (b"s/b", b"h/b", b"h/a\0\0"):
            expect(f"get({key!r}), which was never written,", store.get(key), None)


def large_records_come_back(open_store: OpenStore) -> None:
    """A record can hold a whole pack of payloads."""
    value = random.Random(0).randbytes(3 * MIB)
    with open_store() as store:
        for key in (b"s/large", b"h/large"):
            store.write(Persist(((key, value),)))
            expect(f"get({key!r})", store.get(key), value)


def state_is_replaced_and_deleted(open_store: OpenStore) -> None:
    """The last write to a key counts, and deleting what is not there does nothing."""
    with open_store() as store:
        for value in (None, b"first", b"second", None, None, b"again"):
            store.write(Persist(((b"s/key", value),)))
            expect("get", store.get(b"s/key"), value)
            expect("scan", list(store.scan(b"s/")), [(b"s/key", value)] if value else [])
        for value in (b"first", b"second"):
            store.write(Persist(((b"h/key", value),)))
            expect("get of a history record", store.get(b"h/key"), value)


def scans_are_exact_and_ordered(open_store: OpenStore) -> None:
    """A prefix is plain bytes, not a pattern, and keys sort as bytes."""
    keys = [b"\xff\xff", b"b", b"a\xff", b"a\xff\0", b"a\x80", b"a\0", b"a", b"A", b"%", b"_", b"*"]
    records = [(b"s/" + key, key) for key in keys]
    with open_store() as store:
        store.write(Persist((*records, (b"h/a", b"history"))))
        for prefix in (b"s/", b"s/none", *dict(records)):
            expected = sorted(record for record in records if record[0].startswith(prefix))
            expect(f"scan({prefix!r})", list(store.scan(prefix)), expected)


def deliveries_start_at_any_height(open_store: OpenStore) -> None:
    """They come back equal, with no gap or repeat, and end after the last."""
    deliveries = [sample(height) for height in range(1, 301)]
    deliveries.append(Deliver(301, (b"", b"\0", bytes(MIB)), (), bytes(32)))
    deliveries += [sample(302, MAX_ITEMS), Deliver(303, (), (), bytes(32))]  # It ends an epoch.
    with open_store() as store:
        expect("deliveries() of a new store", list(store.deliveries()), [])
        store.write(storing(deliveries[:1]))
        store.write(storing(deliveries[1:]))
        expect("deliveries()", list(store.deliveries()), deliveries)
        for start in (2, 256, 303, 304, 1000):
            expect(f"deliveries({start})", list(store.deliveries(start)), deliveries[start - 1 :])


def reading_allows_writes(open_store: OpenStore) -> None:
    """Writes go on between two items of `deliveries`, and while an iterator is left unfinished."""
    deliveries = [sample(height) for height in range(1, 7)]
    with open_store() as store:
        store.write(storing(deliveries[:3]))
        reader, unfinished = store.deliveries(), store.deliveries(2)
        expect("deliveries(2)", next(unfinished, None), deliveries[1])
        for old, new in zip(deliveries[:3], deliveries[3:], strict=True):
            expect("an iterator, between writes,", next(reader, None), old)
            store.write(storing([new]))
        rest = list(islice(reader, 4))
        expect("the rest of that iterator", rest, deliveries[3 : 3 + len(rest)])
        expect("deliveries()", list(store.deliveries()), deliveries)


def heights_are_exact(open_store: OpenStore) -> None:
    """An id that differs from a delivered one in a single bit has not been delivered."""
    deliveries = [sample(1), sample(2)]
    heights = heights_of(deliveries)
    number = int.from_bytes(min(heights))
    near = [(number ^ 1 << bit).to_bytes(32) for bit in range(256)]
    with open_store() as store:
        expect("heights on a new store", store.heights(list(heights)), {})
        store.write(storing(deliveries))
        expect("heights of no ids", store.heights([]), {})
        expect("heights of ids that are nearly right", store.heights(near), {})
        expect("heights", store.heights((*near[:9], *heights, *heights)), heights)


def heights_are_permanent(open_store: OpenStore) -> None:
    """No id is forgotten as others follow, and one call can ask for any number."""
    deliveries = [sample(height, MAX_ITEMS) for height in range(1, 35)]
    heights = heights_of(deliveries)
    with open_store() as store:
        for delivery in deliveries:
            store.write(storing([delivery]))
        expect("heights", store.heights(list(heights)), heights)


def failed_writes_store_nothing(open_store: OpenStore) -> None:
    """An effect whose last part cannot be stored leaves no trace of its other parts."""
    first, second, third = map(sample, (1, 2, 3))
    no_ids: Any = None
    records = ((b"s/kept", None), (b"s/new", b"new"), (b"h/new", b"new"))
    with open_store() as store:
        store.write(storing([first], (b"s/kept", b"kept")))
        with suppress(Exception):
            store.write(Persist(records, (second, third), (*storing([second]).ids, no_ids)))
    with open_store() as store:
        expect("scan", list(store.scan(b"s/")), [(b"s/kept", b"kept")])
        expect("get", store.get(b"h/new"), None)
        expect("deliveries()", list(store.deliveries()), [first])
        expect("heights", store.heights(ids_of(second.payloads)), {})


def writes_survive_reopening(open_store: OpenStore) -> None:
    """All that was written is there after the store is opened again, and writing goes on."""
    deliveries = [sample(1), sample(2)]
    heights = heights_of(deliveries)
    with open_store() as store:
        store.write(storing(deliveries[:1], (b"s/gone", b"1"), (b"s/kept", b"2"), (b"h/1", b"3")))
    with open_store() as store:
        store.write(storing(deliveries[1:], (b"s/gone", None)))
    with open_store() as store:
        expect("scan", list(store.scan(b"s/")), [(b"s/kept", b"2")])
        expect("get", store.get(b"h/1"), b"3")
        expect("deliveries()", list(store.deliveries()), deliveries)
        expect("heights", store.heights(list(heights)), heights)


def any_thread_may_call(open_store: OpenStore) -> None:
    """One thread opens the store, another writes, and both read, also from one iterator."""
    deliveries = [sample(1), sample(2)]
    heights = heights_of(deliveries)
    with open_store() as store, ThreadPoolExecutor(1) as other:
        other.submit(store.write, storing(deliveries, (b"s/key", b"value"))).result()
        expect("get", store.get(b"s/key"), b"value")
        expect("heights", other.submit(store.heights, list(heights)).result(), heights)
        reader = store.deliveries()
        expect("deliveries()", next(reader, None), deliveries[0])
        expect("deliveries()", other.submit(lambda: list(reader)).result(), deliveries[1:])


def deliveries_below_the_floor_are_refused(open_store: OpenStore) -> None:
    """The error names the floor, also for an iterator that the floor overtakes."""
    deliveries = [sample(height) for height in range(1, 7)]
    with open_store() as store:
        store.write(storing(deliveries[:5]))
        reader = store.deliveries()
        expect("deliveries()", next(reader), deliveries[0])
        store.write(attrs.evolve(storing(deliveries[5:]), floors=Floors(4, 1)))
        expect("the floor in an overtaken iterator's error", _refusal(lambda: reader), 4)
        expect("the floor in the error of deliveries(3)", _refusal(lambda: store.deliveries(3)), 4)
        expect("deliveries(4)", list(store.deliveries(4)), deliveries[3:])
        store.write(Persist(floors=Floors(7, 1)))
        expect("deliveries(7)", list(store.deliveries(7)), [])


def ids_are_forgotten_only_below_their_own_floor(open_store: OpenStore) -> None:
    """An id outlives its delivery."""
    deliveries = [sample(height) for height in range(1, 7)]
    ids = list(heights_of(deliveries))
    with open_store() as store:
        store.write(storing(deliveries))
        for id_floor in (1, 2, 4, 6, 7):
            store.write(Persist(floors=Floors(7, id_floor)))
            expect("heights", store.heights(ids), heights_of(deliveries[id_floor - 1 :]))


def the_latest_height_of_an_id_counts(open_store: OpenStore) -> None:
    """However many ids lie between its deliveries, and also when the earlier one is forgotten."""
    deliveries = [sample(height, MAX_ITEMS) for height in range(1, 35)]
    deliveries.append(attrs.evolve(deliveries[0], height=35))
    ids = ids_of(deliveries[0].payloads)
    with open_store() as store:
        store.write(storing(deliveries))
        expect("heights", store.heights(ids), dict.fromkeys(ids, 35))
        store.write(Persist(floors=Floors(2, 2)))
        expect("heights after pruning", store.heights(ids), dict.fromkeys(ids, 35))


def history_is_listed_and_deleted(open_store: OpenStore) -> None:
    """Keys come in byte order, from `start` up to but not including `stop`."""
    keys = [b"h/a", b"h/a\0", b"h/a\x80", b"h/a\xff", b"h/b"]
    with open_store() as store:
        store.write(Persist(tuple((key, b"value") for key in [*reversed(keys), b"s/state"])))
        expect("history_keys", store.history_keys(b"", b"\xff", 9), keys)
        expect("history_keys of a range", store.history_keys(keys[1], keys[4], 9), keys[1:4])
        expect("history_keys with a limit", store.history_keys(keys[1], keys[4], 2), keys[1:3])
        store.write(Persist(((keys[1], None), (b"h/never", None))))
        expect("get of a deleted record", store.get(keys[1]), None)
        expect("history_keys after it", store.history_keys(keys[1], keys[4], 9), keys[2:4])


def a_floor_can_skip_heights(open_store: OpenStore) -> None:
    """The store takes the ids of the skipped heights, and deliveries go on from the floor."""
    old, skipped, new = sample(1), [sample(height) for height in range(90, 94)], sample(94)
    ids = list(heights_of([old, *skipped, new]))
    with open_store() as store:
        store.write(storing([old]))
        store.write(Persist(floors=Floors(92, 90, storing(skipped[:2]).ids)))
        store.write(attrs.evolve(storing([new]), floors=Floors(94, 90, storing(skipped[2:]).ids)))
        expect("deliveries(94)", list(store.deliveries(94)), [new])
        found = store.heights(ids[len(old.payloads) :])
        expect("heights", found, heights_of([*skipped, new]))


def floors_are_stored_with_their_write(open_store: OpenStore) -> None:
    """They survive reopening, and a write that fails does not move them."""
    deliveries = [sample(height) for height in range(1, 5)]
    no_ids: Any = None
    with open_store() as store:
        expect("floors() of a new store", store.floors(), Floors(1, 1))
        store.write(storing(deliveries[:3]))
        store.write(Persist(floors=Floors(3, 2)))
        with suppress(Exception):
            store.write(Persist((), (deliveries[3],), (no_ids,), floors=Floors(4, 4)))
    with open_store() as store:
        expect("floors()", store.floors(), Floors(3, 2))
        expect("deliveries(3)", list(store.deliveries(3)), deliveries[2:3])


PRUNING_CHECKS: tuple[Callable[[OpenStore], None], ...] = (
    deliveries_below_the_floor_are_refused,
    ids_are_forgotten_only_below_their_own_floor,
    the_latest_height_of_an_id_counts,
    history_is_listed_and_deleted,
    a_floor_can_skip_heights,
    floors_are_stored_with_their_write,
)
"""The part of `STORE_CHECKS` that is about floors and deleted history."""

STORE_CHECKS: tuple[Callable[[OpenStore], None], ...] = (
    records_come_back,
    large_records_come_back,
    state_is_replaced_and_deleted,
    scans_are_exact_and_ordered,
    deliveries_start_at_any_height,
    reading_allows_writes,
    heights_are_exact,
    heights_are_permanent,
    failed_writes_store_nothing,
    writes_survive_reopening,
    any_thread_may_call,
    *PRUNING_CHECKS,
)
"""Call each with `open_store`. It raises if the store breaks the promise that it is named for.

`open_store()` returns a context manager that gives the store. The store is empty when a case
starts, and each call during that case opens the same one again.
"""


def expect(what: str, found: object, expected: object) -> None:
    if type(found) is not type(expected) or found != expected:
        raise AssertionError(f"{what} gave {_brief(found)}, not {_brief(expected)}")


def _brief(value: object) -> str:
    size = f" (length {len(value)})" if isinstance(value, bytes | list | dict) else ""
    return reprlib.repr(value) + size


def sample(height: int, size: int = 3) -> Deliver:
    payloads = tuple(b"payload %d of %d" % (position, height) for position in range(size))
    return Deliver(height, payloads, (1, size), sha256(payloads[0]).digest())


def storing(deliveries: list[Deliver], *records: tuple[bytes, bytes | None]) -> Persist:
    ids = tuple(tuple(ids_of(delivery.payloads)) for delivery in deliveries)
    return Persist(records, tuple(deliveries), ids)


def heights_of(deliveries: Iterable[Deliver]) -> dict[bytes, int]:
    return {id: delivery.height for delivery in deliveries for id in ids_of(delivery.payloads)}


def _refusal(reader: Callable[[], Iterator[Deliver]]) -> int | None:
    try:
        next(reader(), None)
    except PrunedError as error:
        return error.floor
    return None
