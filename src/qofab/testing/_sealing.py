"""What must hold of envelopes: one verdict everywhere, and secrecy until the place is stored."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from random import Random

from qofab._kernel.envelope import committee_of, envelope_positions, is_envelope
from qofab.cluster import Cluster, NodeKey
from qofab.events import Block
from qofab.testing._checkers import show
from qofab.testing._secrecy import Coalition, Oracle
from qofab.testing._violation import ViolationError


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
        placed: Container[bytes],
        random: Random,
    ) -> None:
        self._oracle = Oracle(cluster, keys)
        self._keys = keys
        self._oracles = {self._oracle.committee.identity: self._oracle}
        self._placed = placed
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

    def check(self, node: int, block: Block, cluster: Cluster) -> None:
        """A block that a correct node has stored. From now on it is public."""
        payloads = block.delivery.payloads
        positions = envelope_positions(payloads)
        truths = {at: self._oracle_of(cluster).contents(payloads[at]) for at in positions}
        if block.verdicts != {at: truth and truth.opened for at, truth in truths.items()}:
            raise ViolationError(
                "one verdict", f"node {node} has a wrong verdict at height {block.height}"
            )
        for at, opened in block.verdicts.items():
            if opened:
                self._became_readable(payloads[at], opened.payload)

    def _oracle_of(self, cluster: Cluster) -> Oracle:
        if (committee := committee_of(cluster).identity) not in self._oracles:
            keys = {key.public_key: key for key in self._keys}
            self._oracles[committee] = Oracle(
                cluster, [keys[m.public_key] for m in cluster.members]
            )
        return self._oracles[committee]

    def _check_secrecy(self, envelope: bytes, payload: bytes) -> None:
        if envelope not in self._placed:
            raise ViolationError(
                "secrecy", f"f nodes can read {show([payload])} before its place is stored"
            )

    def _became_readable(self, envelope: bytes, payload: bytes) -> None:
        self._readable[envelope] = payload
        for action in self._readers.pop(envelope, ()):
            action(payload)
