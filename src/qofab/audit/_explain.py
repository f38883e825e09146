"""Why one payload came before another: an audit that watches the two."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, pairwise, takewhile

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from qofab._base.ids import ID_SIZE, ids_of
from qofab._kernel.journal import Journal
from qofab._kernel.misuse import check_payloads
from qofab._ledger.chain import block_height, read_block, stored_blocks
from qofab.audit._replay import OnProgress, Replay, Watcher, check_arguments
from qofab.audit._results import Explanation, Listing, Placement, Sealing
from qofab.cluster import Cluster
from qofab.errors import PrunedError, StoreError, UsageError
from qofab.events import Deliver
from qofab.ordering._table import Rule
from qofab.sealing._envelope import is_envelope
from qofab.storage import Store


def explain(
    cluster: Cluster,
    store: Store,
    a: bytes,
    b: bytes,
    *,
    by_id: bool = False,
    progress: OnProgress | None = None,
) -> Explanation:
    """Explain the order of two delivered payloads, given in either order, or by their ids.

    A payload that was delivered only inside envelopes stands for the first of them. The whole
    store is audited on the way, and `StoreError` is raised if that fails.
    """
    check_payloads([a, b])
    if by_id and not len(a) == len(b) == ID_SIZE:
        raise UsageError(f"an id is a payload's SHA-256, so it must be {ID_SIZE} bytes")
    if a == b:
        raise UsageError("the two payloads are the same: name two different ones")
    check_arguments(cluster, store)
    journal = Journal(store)
    ids = [a, b] if by_id else _delivered_as(journal, cluster, [a, b])
    if ids[0] == ids[1]:
        raise UsageError("one payload is the other's envelope: name two different ones")
    pair = _Pair(cluster, ids, journal)
    result = Replay(cluster, store, pair).run(progress)
    if result.finding:
        raise StoreError(f"the store fails its audit {result.finding}")
    for given, id in zip((a, b), ids, strict=True):
        name = f"with the id {id.hex()}" if by_id else f"{given!r:.80}"
        if id in pair.fetched_at:
            raise UsageError(
                f"the payload {name} is at height {pair.fetched_at[id]}, which this node fetched "
                "without its lists: use the store of a node that took part in that round"
            )
        if id not in pair.placements and result.start > 1:
            raise PrunedError(
                f"the payload {name} is not delivered from height {result.start} on, and the "
                "history before that is pruned",
                result.start,
            )
        if id not in pair.placements:
            raise UsageError(
                f"the payload {name} is not delivered in this store, which ends at height "
                f"{result.height}; {len(pair.positions[id])} of the {pair.cluster.n} lists hold it"
            )
    return _explanation(pair.cluster, store, pair)


def _delivered_as(journal: Journal, cluster: Cluster, payloads: list[bytes]) -> list[bytes]:
    """Each payload's id or, if it was not itself delivered, that of its first envelope."""
    ids = dict(zip(payloads, ids_of(payloads), strict=True))
    with suppress(StoreError):  # The audit that follows names the damage and its height.
        sought = {payload for payload, id in ids.items() if not journal.store.heights([id])}
        for block in takewhile(lambda _: sought, stored_blocks(journal, cluster, journal.floor)):
            for index, opened in block.verdicts.items():
                if opened and opened.payload in sought:
                    sought.remove(opened.payload)
                    (ids[opened.payload],) = ids_of([block.delivery.payloads[index]])
    return list(ids.values())


class _Pair(Watcher):
    def __init__(self, cluster: Cluster, ids: list[bytes], journal: Journal) -> None:
        self.cluster = cluster
        """That of the epoch which delivers the earlier one. Only its lists count."""
        self.fetched_at: dict[bytes, int] = {}
        self._journal = journal
        self.positions: dict[bytes, dict[int, int]] = {id: {} for id in ids}
        """For each of the two, where it first stands in each list that holds it."""
        self.placements: dict[bytes, Placement] = {}
        """In the order of delivery."""
        self.pending: list[list[bytes]] = []
        """The lists as the rule had them in the round that ordered the earlier one."""
        self.counted: set[int] = set()
        """The lists that held either by then."""
        self._lengths: dict[int, int] = {}
        self._epoch = self._round = self._closed_sets = 0
        self._set_is_open = False

    def began(self, cluster: Cluster) -> None:
        self._epoch = cluster.epoch
        self._closed_sets, self._set_is_open = self._closed_sets + self._set_is_open, False
        if not self.placements:
            self.cluster, self._lengths = cluster, {}
            self.positions = {id: {} for id in self.positions}

    def listed(self, node: int, ids: list[bytes]) -> None:
        if self._epoch != self.cluster.epoch:
            return
        start = self._lengths.get(node, 0)
        self._lengths[node] = start + len(ids)
        for id, positions in self.positions.items():
            if node not in positions and id in ids:
                positions[node] = start + ids.index(id)

    def stepping(self, round: int, rule: Rule, entries: list[list[bytes]]) -> None:
        self._round = round
        if not self.placements and any(self.positions.values()):
            self.pending = [old + new for old, new in zip(rule.lists(), entries, strict=True)]
            self.counted = set().union(*self.positions.values())

    def delivered(self, delivery: Deliver, ids: list[bytes]) -> None:
        for index in sorted(ids.index(id) for id in self.positions if id in ids):
            id, payload = ids[index], delivery.payloads[index]
            fair_set = self._closed_sets + bisect_right(delivery.set_ends, index) + 1
            place = self._round, delivery.height, index, fair_set
            contents = self._contents(delivery, index)
            self.placements[id] = Placement(id, payload, *place, *contents, self._epoch)
        self._count_sets(delivery)

    def fetched(self, delivery: Deliver, ids: list[bytes]) -> None:
        self.fetched_at |= {id: delivery.height for id in self.positions if id in ids}
        self._count_sets(delivery)

    def _contents(self, delivery: Deliver, index: int) -> tuple[Sealing, bytes | None]:
        """The state of a delivered payload, and what it held if it is an envelope that opened."""
        if delivery.height > block_height(self._journal):
            return "unopened" if is_envelope(delivery.payloads[index]) else "plain", None
        entry = read_block(self._journal, self.cluster, delivery.height).entries[index]
        return entry.outcome, entry.payload if entry.outcome == "opened" else None

    def _count_sets(self, delivery: Deliver) -> None:
        self._closed_sets += len(delivery.set_ends)
        if delivery.payloads:
            self._set_is_open = len(delivery.payloads) not in delivery.set_ends[-1:]


def _explanation(cluster: Cluster, store: Store, pair: _Pair) -> Explanation:
    earlier, later = pair.placements.values()
    first, second = pair.positions[earlier.id], pair.positions[later.id]
    lists = tuple(Listing(first.get(i), second.get(i), i in pair.counted) for i in range(cluster.n))
    precedence = Precedence(cluster, pair.pending, later.id)
    cycle = precedence.cycle(earlier.id, later.id)
    graph = precedence.graph(earlier.id, later.id, cycle)
    known = {each.id: each.payload for each in (earlier, later)}
    for id, attributes in graph.nodes.items():
        attributes["payload"] = known[id] if id in known else _payload(store, id)
    margin = 2 * cluster.f + cluster.kappa
    lead = _lead(lists, cluster.f)
    return Explanation(earlier, later, lists, lead, margin, cycle, graph, cluster=cluster)


def _lead(lists: tuple[Listing, ...], f: int) -> tuple[int, int]:
    """Any f lists may be faulty ones, and one that holds neither may yet go either way."""
    firsts = [each.first for each in lists]
    ahead, behind, open = firsts.count("earlier"), firsts.count("later"), firsts.count(None)
    return max(ahead - f, 0) - behind - open, ahead + open - max(behind - f, 0)


def _payload(store: Store, id: bytes) -> bytes | None:
    """The store's index only says where to look: the id proves the payload."""
    height = store.heights([id]).get(id, 0)
    delivery = next(store.deliveries(height), None) if height >= Journal(store).floor else None
    payloads = delivery.payloads if delivery else ()
    return dict(zip(ids_of(payloads), payloads, strict=True)).get(id)


_Numbers = NDArray[np.intp]


class Precedence:
    """Edges are computed as a search needs them, since there can be a square number of them."""

    def __init__(self, cluster: Cluster, lists: Sequence[Sequence[bytes]], *extra: bytes) -> None:
        self._cluster = cluster
        self._ids = list(dict.fromkeys(chain(*lists, extra)))
        self._numbers = {id: number for number, id in enumerate(self._ids)}
        self._positions = np.full((cluster.n, len(self._ids)), len(self._ids), np.int32)
        for row, ids in zip(self._positions, lists, strict=True):
            numbers = [self._numbers[id] for id in dict.fromkeys(ids)]
            row[numbers] = np.arange(len(numbers))

    def cycle(self, a: bytes, b: bytes) -> tuple[bytes, ...]:
        """A shortest way from `a` to `b` and back, without the closing `a`. Empty if none."""
        back = self._path(self._numbers[b], self._numbers[a])
        there = back and self._path(self._numbers[a], self._numbers[b])
        return tuple(self._ids[number] for number in there[:-1] + back[:-1]) if there else ()

    def graph(self, a: bytes, b: bytes, cycle: tuple[bytes, ...]) -> nx.DiGraph:
        """The cycle's edges, and those between the pair."""
        graph = nx.DiGraph()
        graph.add_nodes_from([a, b])
        for source, target in [(a, b), (b, a), *pairwise(cycle + cycle[:1])]:
            votes, against = self._votes(self._numbers[source], np.array([self._numbers[target]]))
            if self._is_edge(votes, against)[0]:
                graph.add_edge(source, target, votes=votes.item(), against=against.item())
        return graph

    def _path(self, start: int, goal: int) -> list[int]:
        parents, queue = {start: start}, deque([start])
        unreached = np.delete(np.arange(len(self._ids)), start)
        while queue and goal not in parents:
            source = queue.popleft()
            reached = self._is_edge(*self._votes(source, unreached))
            targets, unreached = unreached[reached].tolist(), unreached[~reached]
            parents.update(dict.fromkeys(targets, source))
            queue += targets
        path = [goal] if goal in parents else []
        while path and path[-1] != start:
            path.append(parents[path[-1]])
        return path[::-1]

    def _votes(self, source: int, targets: _Numbers) -> tuple[_Numbers, _Numbers]:
        own, others = self._positions[:, source, None], self._positions.take(targets, axis=1)
        return (own < others).sum(axis=0), (others < own).sum(axis=0)

    def _is_edge(self, votes: _Numbers, against: _Numbers) -> NDArray[np.bool_]:
        """Algorithm 2's edge under "paper". Under "stream", the source blocks the target.

        That rule never compares two ids unless n - f lists hold one or the other.
        """
        n, f, kappa = self._cluster.n, self._cluster.f, self._cluster.kappa
        if self._cluster.rule == "paper":
            return np.maximum(votes, n - f - against) > against - f + kappa
        return (2 * against < n - f) & (votes + against >= n - f)
