"""The paper's definition of fairness, checked from receive orders and fair sets alone."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from qofab.events import Deliver


def fair_sets(deliveries: Sequence[Deliver]) -> list[list[bytes]]:
    """The last one is still open, and may be empty."""
    sets: list[list[bytes]] = [[]]
    for delivery in deliveries:
        if not delivery.payloads and sets[-1]:
            sets.append([])
        start = 0
        for end in delivery.set_ends:
            sets[-1] += delivery.payloads[start:end]
            sets.append([])
            start = end
        sets[-1] += delivery.payloads[start:]
    return sets


def broken_promise(
    orders: Sequence[Sequence[bytes]], set_of: Mapping[bytes, int], f: int, kappa: int
) -> tuple[bytes, bytes] | None:
    """A pair (m, m') with `b(m, m') > b(m', m) + 2f + kappa` and m' in an earlier set, if any.

    `orders` are the correct nodes' receive orders. An id without a set comes after all sets.
    """
    margin = 2 * f + kappa
    ids = list(dict.fromkeys(chain(set_of, *orders)))
    if len(orders) <= margin or not ids:
        return None
    last = max(set_of.values(), default=0) + 1
    ids.sort(key=lambda id: set_of.get(id, last))
    sets = np.array([set_of.get(id, last) for id in ids])
    column = {id: index for index, id in enumerate(ids)}
    positions = np.full((len(orders), len(ids)), len(ids))
    for row, order in zip(positions, orders, strict=True):
        columns = [column[id] for id in dict.fromkeys(order)]
        row[columns] = np.arange(len(columns))
    # m' follows m in more than `margin` orders, and in each that cannot be before a certain column.
    firsts = [np.searchsorted(np.maximum.accumulate(row), row, "right") for row in positions]
    starts, stops = np.sort(firsts, axis=0)[margin], np.searchsorted(sets, sets)
    for m in np.flatnonzero(starts < stops):
        lead = np.sign(positions[:, starts[m] : stops[m]] - positions[:, m : m + 1]).sum(axis=0)
        if lead.max() > margin:
            return ids[m], ids[starts[m] + lead.argmax()]
    return None
