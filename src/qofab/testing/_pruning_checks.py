"""The conformance check for stores that can be pruned."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeAlias

import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import MAX_ITEMS
from qofab.errors import PrunedError
from qofab.events import Deliver, Floors, Persist
from qofab.storage import PrunableStore
from qofab.testing._store_checks import expect, heights_of, sample, storing

OpenStore: TypeAlias = Callable[[], AbstractContextManager[PrunableStore]]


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
"""Like `STORE_CHECKS`, for the further promises of a `PrunableStore`."""


def _refusal(reader: Callable[[], Iterator[Deliver]]) -> int | None:
    try:
        next(reader(), None)
    except PrunedError as error:
        return error.floor
    return None
