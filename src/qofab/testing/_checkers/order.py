"""What must hold of the correct nodes, checked from what they store, send and deliver."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, pairwise

import numpy as np

from qofab._base.codec import decode
from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._kernel.signing import echo_statement, split_echoes, verify_evidence
from qofab._kernel.wire import BadFrameError, from_frame, type_of
from qofab.bcch._messages import Echoes
from qofab.cluster import Cluster
from qofab.events import Deliver, Dropped, Effect, Entered, Fault, Halt, Listed, Persist, Send
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.timeline import Timeline
from qofab.testing._checkers.votes import Votes
from qofab.testing._simulator.rules import Rules
from qofab.vbc._decision import Decision


def show(payloads: Iterable[bytes]) -> str:
    """The first few, cut short."""
    first = sorted(payloads)[:4]
    return ", ".join(repr(payload[:24]) for payload in first[:3]) + (", ..." if first[3:] else "")


_BETWEEN_EPOCHS = "qofab._kernel.links", "qofab._peers", "qofab._sync", "qofab._membership.leaving"
"""Where the messages are that a node may send to any peer, whichever epoch that is in."""


class OrderChecker:
    def __init__(self, timeline: Timeline, rules: Rules) -> None:
        self._timeline = timeline
        self._rules = rules
        self.votes = Votes(timeline)
        self._decided: dict[int, bytes] = {}
        self.chain: list[Deliver] = []
        self.height_of: dict[bytes, int] = {}
        self.heights = Counter[int]()
        self.undelivered: dict[int, set[bytes]] = defaultdict(set)
        """What each node has taken and not yet delivered."""
        self.dropped: set[bytes] = set()
        self.starts = [1]
        """The first height of each epoch. An empty delivery ends the one before."""
        self.epochs: dict[int, int] = {}
        self._orders: dict[int, dict[int, list[bytes]]] = defaultdict(lambda: defaultdict(list))
        """By epoch."""

    def listed_by(self, node: int) -> list[bytes]:
        return [id for _, orders in sorted(self._orders.items()) for id in orders.get(node, ())]

    def stored(self, node: int, taken: list[bytes], effects: list[Effect]) -> None:
        height = self.heights[node]
        self.undelivered[node].update(p for p in taken if self.height_of.get(p, 2**64) > height)
        for effect in effects:
            if isinstance(effect, Listed):
                self._orders[self.epochs[node]][node] += effect.ids
            elif isinstance(effect, Entered):
                self.epochs[node] = effect.cluster.epoch
            elif isinstance(effect, Persist):
                self.votes.wrote(node)
                self._check_decisions(node, effect)
                for delivery in effect.deliveries:
                    self._check_delivery(node, delivery)
                self._timeline.stored(node, effect, self.chain)

    def skip(self, node: int, height: int) -> None:
        """The node's floor has risen. It may have joined from a snapshot."""
        for delivery in self.chain[self.heights[node] : height]:
            self.undelivered[node].difference_update(delivery.payloads)
        self.heights[node] = max(self.heights[node], height)

    def acted(self, node: int, effect: Effect) -> None:
        if isinstance(effect, Send):
            self._check_frame(node, effect)
        elif isinstance(effect, Deliver):
            if effect.height > self.heights[node] or effect != self.chain[effect.height - 1]:
                raise ViolationError("agreement", f"node {node} delivered what it did not store")
        elif isinstance(effect, Fault):
            if self._timeline.nodes(effect.epoch)[effect.node] in self._timeline.correct:
                raise ViolationError("no blame", f"node {node} named a correct node: {effect}")
            cluster = self._timeline.clusters[effect.epoch]
            if effect.kind == "equivocation" and not verify_evidence(cluster, effect):
                raise ViolationError("no blame", f"node {node} gave false evidence: {effect}")
        elif isinstance(effect, Dropped):
            self._check_dropped(node, effect)
        elif isinstance(effect, Halt):
            raise ViolationError("no halt", effect.reason)

    def check_fairness(self) -> None:
        """It is promised within each epoch, about the orders in which its members listed."""
        spans = pairwise([*self.starts, len(self.chain) + 2])
        for cluster, (start, stop) in zip(self._timeline.clusters, spans, strict=False):
            self._check_fairness(cluster, fair_sets(self.chain[start - 1 : stop - 2]))

    def _check_dropped(self, node: int, effect: Dropped) -> None:
        """A report counts only once the host has it. It may name what a leaver had taken."""
        taken, ids = list(set().union(*self.undelivered.values())), set(effect.ids)
        payloads = [payload for id, payload in zip(ids_of(taken), taken, strict=True) if id in ids]
        limit = min(cluster.limits.max_payload for cluster in self._timeline.clusters)
        for payload in payloads:
            causes = {"too large": len(payload) > limit, "invalid": payload in self._rules.doubted}
            if not causes.get(effect.reason, node not in self._timeline.nodes()):
                how = f"node {node} dropped {show([payload])} as {effect.reason} without cause"
                raise ViolationError("delivery", how)
        self.dropped.update(payloads)
        self.undelivered[node].difference_update(payloads)

    def _check_fairness(self, cluster: Cluster, sets: list[list[bytes]]) -> None:
        orders = list(self._orders[cluster.epoch].values())
        # At best, what is not delivered yet will join the set that is open.
        set_of = {id: len(sets) - 1 for order in orders for id in order}
        payloads = [payload for members in sets for payload in members]
        numbers = [number for number, members in enumerate(sets) for _ in members]
        set_of.update(zip(ids_of(payloads), numbers, strict=True))
        if pair := broken_promise(orders, set_of, cluster.f, cluster.kappa):
            names = dict(zip(ids_of(payloads), payloads, strict=True))
            first, second = (show([names.get(id, id)]) for id in pair)
            raise ViolationError(
                "fairness", f"{first} was received first, but {second} is in an earlier fair set"
            )

    def _check_delivery(self, node: int, delivery: Deliver) -> None:
        where = f"node {node} at height {delivery.height}"
        is_legal = delivery.payloads or self._timeline.may_end
        if delivery.height != self.heights[node] + 1 or not is_legal:
            raise ViolationError("total order", f"{where} skips, repeats or delivers nothing")
        if delivery.height > len(self.chain):
            self._check_new(where, delivery)
        elif delivery != (first := self.chain[delivery.height - 1]):
            same = sorted(delivery.payloads) == sorted(first.payloads)
            raise ViolationError("total order" if same else "agreement", f"{where} differs")
        self.heights[node] += 1
        self.undelivered[node].difference_update(delivery.payloads)

    def _window_start(self) -> int:
        """The first height whose payloads are duplicates in the newest epoch. It never falls."""
        kept = enumerate(cluster.remember_epochs for cluster in self._timeline.clusters)
        oldest = [epoch - count for epoch, count in kept if count is not None]
        return self.starts[max([0, *oldest])]

    def _check_new(self, where: str, delivery: Deliver) -> None:
        version = self._timeline.clusters[-1].validate_version
        for payload in delivery.payloads:
            if self.height_of.get(payload, 0) >= self._window_start():
                raise ViolationError("no duplication", f"{where} repeats {show([payload])}")
            if self._rules.accepted.isdisjoint([(None, version), (payload, version)]):
                how = f"{where} has {show([payload])}, which no correct node has accepted"
                raise ViolationError("validity", how)
            self.height_of[payload] = delivery.height
        self.chain.append(delivery)
        if not delivery.payloads:
            self.starts.append(delivery.height + 1)

    def _check_decisions(self, node: int, effect: Persist) -> None:
        for key, record in effect.records:
            if record and key.startswith(keys.DECISION):
                decision = decode(Decision, record)
                if self._decided.setdefault(decision.round, decision.value) != decision.value:
                    raise ViolationError(
                        "agreement", f"node {node} decided another value in round {decision.round}"
                    )

    def _check_frame(self, node: int, effect: Send) -> None:
        cluster = self._timeline.cluster_of(effect.frame)
        is_lasting = getattr(type_of(effect.frame), "__module__", "").startswith(_BETWEEN_EPOCHS)
        if is_lasting:  # These may carry the payloads of any epoch.
            cluster = max(self._timeline.clusters, key=lambda each: each.max_frame)
        try:
            content = from_frame(cluster, effect.frame)
        except BadFrameError:
            raise ViolationError("limits", f"node {node} sent an illegal frame") from None
        if node in effect.to:
            raise ViolationError("limits", f"node {node} sent a frame to itself")
        if not is_lasting and not {node, *effect.to} <= {*self._timeline.nodes(cluster.epoch)}:
            raise ViolationError("members only", f"node {node} shares its epoch with an outsider")
        if hasattr(content, "signature"):
            number = cluster.number_of(self._timeline.members[node].public_key)
            statements = [content.statement(number)]
            if isinstance(content, Echoes):
                statements = list(map(echo_statement, split_echoes(content.echoes)))
            self.votes.cast(node, cluster.epoch, statements, effect.frame)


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
