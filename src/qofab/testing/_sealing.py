"""What must hold of envelopes: one verdict everywhere, and secrecy until the place is stored."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from random import Random

from qofab._base.codec import decode
from qofab._chain.verdicts import Seeds
from qofab._kernel import keys
from qofab._kernel.envelope import is_envelope
from qofab.cluster import Cluster, NodeKey
from qofab.events import Deliver, Persist
from qofab.testing._checkers import ViolationError, show
from qofab.testing._secrecy import Coalition, Oracle


class SealingCheckers:
    """Every envelope that a client submits, and that opens, must stay secret until it is placed.

    The coalition that tries to read it has f keys, even in a run with fewer adversaries, and sees
    each frame of a correct node as it leaves, whoever it is for. The real faulty nodes have less.
    A second coalition has only what they have, and tells when an attacker could react.
    """

    def __init__(
        self,
        cluster: Cluster,
        keys: Sequence[NodeKey],
        correct: list[int],
        chain: Sequence[Deliver],
        placed: Container[bytes],
        random: Random,
    ) -> None:
        self._oracle = Oracle(cluster, keys)
        self._chain = chain
        self._placed = placed
        self.heights = dict.fromkeys(correct, 0)
        """How far each node has stored its verdicts."""
        faulty = [node for node in range(cluster.n) if node not in correct]
        curious = random.sample(correct, cluster.f - len(faulty))
        self.eavesdroppers = Coalition(self._oracle, faulty + curious, self._check_secrecy)
        self.faulty_nodes = Coalition(self._oracle, faulty, self._became_readable)
        self._readable: dict[bytes, bytes] = {}
        self._readers: defaultdict[bytes, list[Callable[[bytes], object]]] = defaultdict(list)

    def submitted(self, payloads: Iterable[bytes]) -> None:
        for envelope in filter(is_envelope, payloads):
            self.eavesdroppers.watch(envelope)
            self.faulty_nodes.watch(envelope)

    def when_readable(self, payload: bytes, action: Callable[[bytes], object]) -> None:
        if not is_envelope(payload) or payload in self._readable:
            action(self._readable.get(payload, payload))
        else:
            self._readers[payload].append(action)

    def stored(self, node: int, effect: Persist) -> None:
        records = dict(effect.records)
        if (mark := records.get(keys.OPENED)) is None:
            return
        before, self.heights[node] = self.heights[node], decode(int, mark)
        if not before < self.heights[node] <= len(self._chain):
            raise ViolationError("one verdict", f"node {node} opens deliveries out of turn")
        for delivery in self._chain[before : self.heights[node]]:
            record = records.get(keys.numbered(keys.SEEDS, delivery.height))
            seeds = decode(Seeds, record).seeds if record else ()
            truths = {e: self._oracle.contents(e) for e in filter(is_envelope, delivery.payloads)}
            if seeds != tuple(truth and truth.seed for truth in truths.values()):
                raise ViolationError(
                    "one verdict", f"node {node} has a wrong verdict at height {delivery.height}"
                )
            for envelope, truth in truths.items():
                if truth:  # Blocks are public.
                    self._became_readable(envelope, truth.payload)

    def opened(self, height: int) -> list[bytes]:
        payloads = []
        for payload in (each for delivery in self._chain[:height] for each in delivery.payloads):
            if not is_envelope(payload):
                payloads.append(payload)
            elif contents := self._oracle.contents(payload):
                payloads.append(contents.payload)
        return payloads

    def _check_secrecy(self, envelope: bytes, payload: bytes) -> None:
        if envelope not in self._placed:
            raise ViolationError(
                "secrecy", f"f nodes can read {show([payload])} before its place is stored"
            )

    def _became_readable(self, envelope: bytes, payload: bytes) -> None:
        self._readable[envelope] = payload
        for action in self._readers.pop(envelope, ()):
            action(payload)
