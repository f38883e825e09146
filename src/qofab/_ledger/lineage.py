"""The stored closing certificates, and from them the cluster of any epoch or height.

Each function takes any cluster of the store's chain. Where that one is the answer it is returned,
so that the addresses in a node's own file hold. Nothing here reads all the certificates.
A node that joined from a snapshot lacks those before it, except the ones that change the cluster.

An epoch's *window* is the first height of each epoch whose payloads still count as duplicates, the
oldest first. It follows from the window before, so all nodes agree on it whatever they prune, and
a larger `remember_epochs` never brings back what was forgotten.
"""

from bisect import bisect_left
from typing import NamedTuple

import attrs

from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._proofs.closing import Closing
from qofab.cluster import Cluster
from qofab.errors import FormatError, PrunedError, StoreError

FOR_EVER: tuple[int, ...] = (1,)
LONGEST_ADDRESS = 300
"""Bytes in an address that a peer gives. No longer one names a host, and a frame has room for n."""


class Span(NamedTuple):
    """An epoch's cluster, and the height and the round with which the epoch before it ended."""

    cluster: Cluster
    height: int
    round: int


@attrs.frozen
class _ClosingRecord:
    closing: bytes
    height: int
    generation: int
    """Of the next epoch's cluster."""


def read_first(data: bytes, chain: bytes) -> Cluster:
    """A peer's copy of the first cluster. No hash covers its addresses, and it is passed on."""
    first = Cluster.from_bytes(data, identity=chain)
    if any(len((each.address or "").encode()) > LONGEST_ADDRESS for each in first.members):
        raise FormatError("an address in the first cluster is too long")
    return first


def closed_epochs(journal: Journal) -> int:
    """The number of the newest epoch that the store knows of."""
    return journal.get(keys.CLOSED, int) or 0


def add_closing(journal: Journal, closing: Closing, next_cluster: Cluster) -> None:
    record = _ClosingRecord(bytes(closing), closing.header.height, next_cluster.generation)
    if closing.epoch > closed_epochs(journal):
        journal.put(keys.SKIPPED, closing.epoch)
    journal.put(numbered(keys.CLOSING, closing.epoch), record)
    journal.put(keys.CLOSED, closing.epoch + 1)
    if closing.successor:
        journal.put(numbered(keys.CHANGE, next_cluster.generation), closing.epoch)


def closing_of(journal: Journal, epoch: int) -> Closing:
    try:
        return Closing.from_bytes(_closed(journal, epoch).closing)
    except FormatError as error:
        raise StoreError(f"the store is damaged: in epoch {epoch}, {error}") from None


def changes(journal: Journal, since: int = 0, until: int = 2**32) -> list[Closing]:
    """The certificates that lead from one generation to the other, as far as they are stored."""
    closed = closed_epochs(journal)
    last = _closed(journal, closed - 1).generation if closed else 0
    return [change_to(journal, each + 1) for each in range(since, min(until, last))]


def change_to(journal: Journal, generation: int) -> Closing:
    return closing_of(journal, journal.require(numbered(keys.CHANGE, generation), int))


def latest_time(journal: Journal, closing: Closing) -> int:
    """The time from which the epoch after `closing` goes on.

    If timestamps were off, the change that ended them has it. Every node keeps that one.
    """
    if closing.header.time_ms is not None:
        return closing.header.time_ms
    earlier = [each for each in changes(journal) if each.epoch < closing.epoch]
    return max((each.header.time_ms or 0 for each in earlier), default=0)


def cluster_of(journal: Journal, cluster: Cluster, generation: int) -> Cluster:
    """The cluster of a generation that has taken effect."""
    if not (generation or cluster.generation):
        return cluster
    try:
        if generation:
            found = change_to(journal, generation).successor
        else:
            found = Cluster.from_bytes(journal.require(keys.FIRST, bytes), identity=cluster.chain)
    except FormatError as error:
        raise StoreError(f"the store is damaged: {error}") from None
    if found is None:
        raise StoreError(f"the store is damaged: generation {generation} has no cluster")
    return cluster if found.identity == cluster.identity else found


def span_of(journal: Journal, cluster: Cluster, epoch: int) -> Span:
    if not epoch:
        return Span(cluster_of(journal, cluster, 0).in_epoch(0), 0, 0)
    before = closing_of(journal, epoch - 1)
    found = cluster_of(journal, cluster, _closed(journal, epoch - 1).generation)
    return Span(found.in_epoch(epoch), before.header.height, before.round)


def span_at(journal: Journal, cluster: Cluster, height: int) -> Span:
    """The epoch that holds `height`. Any height beyond the last closing is in the newest."""
    epochs = range(closed_epochs(journal))
    first = journal.get(keys.SKIPPED, int) or 0
    epoch = bisect_left(epochs, height, first, key=lambda each: _closed(journal, each).height)
    if first and epoch == first:
        raise PrunedError.at(height, _closed(journal, first).height + 1)
    return span_of(journal, cluster, epoch)


def newest(journal: Journal, cluster: Cluster) -> Cluster:
    return span_of(journal, cluster, closed_epochs(journal)).cluster


def _closed(journal: Journal, epoch: int) -> _ClosingRecord:
    return journal.require(numbered(keys.CLOSING, epoch), _ClosingRecord)


@attrs.frozen
class _EpochStarts:
    starts: tuple[int, ...]


def window_of(journal: Journal, epoch: int) -> tuple[int, ...]:
    stored = journal.get(keys.numbered(keys.WINDOW, epoch), _EpochStarts) if epoch else None
    return stored.starts if stored else FOR_EVER


def put_window(journal: Journal, epoch: int, starts: tuple[int, ...]) -> None:
    if starts != FOR_EVER:
        journal.put(keys.numbered(keys.WINDOW, epoch), _EpochStarts(starts))


def next_window(before: tuple[int, ...], cluster: Cluster, first_height: int) -> tuple[int, ...]:
    """The window of `cluster.epoch`, which begins at `first_height`."""
    kept = cluster.remember_epochs
    return before[:1] if kept is None else (*before, first_height)[-kept - 1 :]
