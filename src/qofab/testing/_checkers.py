"""What must hold of the correct nodes, checked from what they store, send and deliver."""

from collections.abc import Callable, Iterable

from qofab._base.codec import decode
from qofab._base.ids import ids_of
from qofab._kernel import keys
from qofab._kernel.signing import verify_evidence
from qofab._kernel.wire import BadFrameError, from_frame
from qofab.cluster import Cluster
from qofab.events import Deliver, Effect, Fault, Halt, Listed, Persist, Send
from qofab.testing._fairness import broken_promise
from qofab.vbc._decision import Decision


class ViolationError(Exception):
    """The arguments are the property that was violated, and how."""


def show(payloads: Iterable[bytes]) -> str:
    """The first few, cut short."""
    first = sorted(payloads)[:4]
    return ", ".join(repr(payload[:24]) for payload in first[:3]) + (", ..." if first[3:] else "")


class Checkers:
    def __init__(
        self, cluster: Cluster, correct: list[int], was_accepted: Callable[[bytes], bool]
    ) -> None:
        self._cluster = cluster
        self._was_accepted = was_accepted
        self._signed: dict[tuple[int, bytes, tuple[int, ...]], bytes] = {}
        self._decided: dict[int, bytes] = {}
        self.chain: list[Deliver] = []
        self.height_of: dict[bytes, int] = {}
        self.heights = dict.fromkeys(correct, 0)
        self.orders: dict[int, list[bytes]] = {node: [] for node in correct}
        self.undelivered: dict[int, set[bytes]] = {node: set() for node in correct}
        """What each node has taken and not yet delivered."""

    def stored(self, node: int, taken: list[bytes], effects: list[Effect]) -> None:
        height = self.heights[node]
        self.undelivered[node].update(p for p in taken if self.height_of.get(p, 2**64) > height)
        for effect in effects:
            if isinstance(effect, Listed):
                self.orders[node] += effect.ids
            elif isinstance(effect, Persist):
                self._check_decisions(node, effect)
                for delivery in effect.deliveries:
                    self._check_delivery(node, delivery)

    def acted(self, node: int, effect: Effect) -> None:
        if isinstance(effect, Send):
            self._check_frame(node, effect)
        elif isinstance(effect, Deliver):
            if effect.height > self.heights[node] or effect != self.chain[effect.height - 1]:
                raise ViolationError("agreement", f"node {node} delivered what it did not store")
        elif isinstance(effect, Fault):
            if effect.node in self.heights:
                raise ViolationError("no blame", f"node {node} named a correct node: {effect}")
            if effect.kind == "equivocation" and not verify_evidence(self._cluster, effect):
                raise ViolationError("no blame", f"node {node} gave false evidence: {effect}")
        elif isinstance(effect, Halt):
            raise ViolationError("no halt", effect.reason)

    def acted_on_an_empty_store(self, node: int, effect: Send | Fault) -> None:
        self.acted(node, effect)
        if isinstance(effect, Send) and hasattr(
            from_frame(self._cluster, effect.frame), "signature"
        ):
            raise ViolationError("probation", f"node {node} signed on an empty store")

    def fair_sets(self) -> list[list[bytes]]:
        """The last one is still open, and may be empty."""
        sets: list[list[bytes]] = [[]]
        for delivery in self.chain:
            start = 0
            for end in delivery.set_ends:
                sets[-1] += delivery.payloads[start:end]
                sets.append([])
                start = end
            sets[-1] += delivery.payloads[start:]
        return sets

    def check_fairness(self) -> None:
        sets, orders = self.fair_sets(), list(self.orders.values())
        # At best, what is not delivered yet will join the set that is open.
        set_of = {id: len(sets) - 1 for order in orders for id in order}
        payloads = list(self.height_of)
        numbers = [number for number, members in enumerate(sets) for _ in members]
        set_of.update(zip(ids_of(payloads), numbers, strict=True))
        if pair := broken_promise(orders, set_of, self._cluster.f, self._cluster.kappa):
            names = dict(zip(ids_of(payloads), payloads, strict=True))
            first, second = (show([names.get(id, id)]) for id in pair)
            raise ViolationError(
                "fairness", f"{first} was received first, but {second} is in an earlier fair set"
            )

    def _check_delivery(self, node: int, delivery: Deliver) -> None:
        where = f"node {node} at height {delivery.height}"
        if delivery.height != self.heights[node] + 1 or not delivery.payloads:
            raise ViolationError("total order", f"{where} skips, repeats or delivers nothing")
        if delivery.height > len(self.chain):
            self._check_new(where, delivery)
        elif delivery != (first := self.chain[delivery.height - 1]):
            same = sorted(delivery.payloads) == sorted(first.payloads)
            raise ViolationError("total order" if same else "agreement", f"{where} differs")
        self.heights[node] += 1
        self.undelivered[node].difference_update(delivery.payloads)

    def _check_new(self, where: str, delivery: Deliver) -> None:
        for payload in delivery.payloads:
            if payload in self.height_of:
                raise ViolationError("no duplication", f"{where} repeats {show([payload])}")
            if not self._was_accepted(payload):
                how = f"{where} has {show([payload])}, which no correct node has accepted"
                raise ViolationError("validity", how)
            self.height_of[payload] = delivery.height
        self.chain.append(delivery)

    def _check_decisions(self, node: int, effect: Persist) -> None:
        for key, record in effect.records:
            if record and key.startswith(keys.DECISION):
                decision = decode(Decision, record)
                if self._decided.setdefault(decision.round, decision.value) != decision.value:
                    raise ViolationError(
                        "agreement", f"node {node} decided another value in round {decision.round}"
                    )

    def _check_frame(self, node: int, effect: Send) -> None:
        try:
            content = from_frame(self._cluster, effect.frame)
        except BadFrameError:
            raise ViolationError("limits", f"node {node} sent an illegal frame") from None
        if node in effect.to:
            raise ViolationError("limits", f"node {node} sent a frame to itself")
        if hasattr(content, "signature"):
            statement = content.statement(node)
            slot = node, statement.purpose, statement.slot
            if self._signed.setdefault(slot, statement.digest) != statement.digest:
                raise ViolationError("signing once", f"node {node} signed twice for {slot[1:]}")
