"""The heights whose payloads count as duplicates. All nodes agree on them, whatever they prune.

An epoch's window is the first height of each epoch that it remembers, the oldest first. It follows
from the window before, so a larger `remember_epochs` never brings back what was forgotten.
"""

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster

FOR_EVER: tuple[int, ...] = (1,)


@attrs.frozen
class _Window:
    starts: tuple[int, ...]


def window_of(journal: Journal, epoch: int) -> tuple[int, ...]:
    stored = journal.get(keys.numbered(keys.WINDOW, epoch), _Window) if epoch else None
    return stored.starts if stored else FOR_EVER


def put_window(journal: Journal, epoch: int, starts: tuple[int, ...]) -> None:
    if starts != FOR_EVER:
        journal.put(keys.numbered(keys.WINDOW, epoch), _Window(starts))


def next_window(before: tuple[int, ...], cluster: Cluster, first_height: int) -> tuple[int, ...]:
    """The window of `cluster.epoch`, which begins at `first_height`."""
    kept = cluster.remember_epochs
    return before[:1] if kept is None else (*before, first_height)[-kept - 1 :]
