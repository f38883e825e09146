"""What must hold of envelopes: one verdict everywhere, and secrecy until the place is stored."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from random import Random
from typing import NamedTuple

from qofab.cluster import Cluster, NodeKey
from qofab.events import Block
from qofab.sealing._envelope import COMMITTEE, committee_of, envelope_positions, is_envelope
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.order import show
from qofab.testing._checkers.secrecy import Coalition, Oracle
from qofab.testing._checkers.timeline import Timeline


class _Spies(NamedTuple):
    """Those who watch the envelopes of one committee."""

    oracle: Oracle
    eavesdroppers: Coalition
    faulty_nodes: Coalition


class SealingCheckers:
    """Every envelope that a client submits, and that opens, must stay secret until it is placed.
    One that a change of committee makes void must stay secret for ever.

    The coalition that tries to read it has f keys, even in a run with fewer adversaries, and sees
    each frame of a correct node as it leaves, whoever it is for. The real faulty nodes have less.
    A second coalition has only what they have, and tells when an attacker could react.
    """

    def __init__(
        self,
        timeline: Timeline,
        keys: Sequence[NodeKey],
        correct: list[int],
        placed: Container[bytes],
        random: Random,
    ) -> None:
        self._timeline, self._keys, self._correct = timeline, keys, correct
        self._placed, self._random = placed, random
        self._spies: dict[bytes, _Spies] = {}
        self._overheard: set[bytes] = set()
        self._opened: set[bytes] = set()
        self._void: set[bytes] = set()
        self._readable: dict[bytes, bytes] = {}
        self._readers: defaultdict[bytes, list[Callable[[bytes], object]]] = defaultdict(list)

    def submitted(self, payloads: Iterable[bytes]) -> None:
        for envelope in filter(is_envelope, payloads):
            for cluster in {*self._timeline.clusters, *self._timeline.ever_approved}:
                if committee_of(cluster).identity == envelope[COMMITTEE]:
                    self._spies_on(cluster).eavesdroppers.watch(envelope)
                    self._spies_on(cluster).faulty_nodes.watch(envelope)

    def sent(self, frame: bytes) -> None:
        """By a correct node, to anyone."""
        for spies in self._spies.values():
            spies.eavesdroppers.see(frame)

    def leaked(self, frame: bytes) -> None:
        """It has reached a faulty node."""
        for spies in self._spies.values():
            spies.faulty_nodes.see(frame)

    def when_readable(self, payload: bytes, action: Callable[[bytes], object]) -> None:
        if not is_envelope(payload) or payload in self._readable:
            action(self._readable.get(payload, payload))
        else:
            self._readers[payload].append(action)

    def check(self, node: int, block: Block, cluster: Cluster) -> None:
        """A block that a correct node has stored. From now on it is public."""
        payloads = block.delivery.payloads
        positions = envelope_positions(payloads)
        truths = {at: self._spies_on(cluster).oracle.contents(payloads[at]) for at in positions}
        if block.verdicts != {at: truth and truth.opened for at, truth in truths.items()}:
            raise ViolationError(
                "one verdict", f"node {node} has a wrong verdict at height {block.height}"
            )
        for at, opened in block.verdicts.items():
            if opened:
                self._opened.add(payloads[at])
                self._became_readable(payloads[at], opened.payload)
            elif payloads[at] not in self._opened:  # It may come again after the window.
                self._void.add(payloads[at])
                self._check_unread_if_void(payloads[at])

    def _spies_on(self, cluster: Cluster) -> _Spies:
        if (committee := committee_of(cluster).identity) not in self._spies:
            nodes = list(map(self._timeline.node_of, cluster.members))
            correct = [at for at, node in enumerate(nodes) if node in self._correct]
            faulty = [at for at in range(cluster.n) if at not in correct]
            curious = self._random.sample(correct, max(cluster.f - len(faulty), 0))
            oracle = Oracle(cluster, [self._keys[node] for node in nodes])
            eavesdroppers = Coalition(oracle, faulty + curious, self._overhear)
            faulty_nodes = Coalition(oracle, faulty, self._became_readable)
            self._spies[committee] = _Spies(oracle, eavesdroppers, faulty_nodes)
        return self._spies[committee]

    def _overhear(self, envelope: bytes, payload: bytes) -> None:
        if envelope not in self._placed:
            raise ViolationError(
                "secrecy", f"f nodes can read {show([payload])} before its place is stored"
            )
        self._overheard.add(envelope)
        self._check_unread_if_void(envelope)

    def _check_unread_if_void(self, envelope: bytes) -> None:
        if envelope in self._overheard and envelope in self._void:
            raise ViolationError("secrecy", "f nodes can read an envelope that is void")

    def _became_readable(self, envelope: bytes, payload: bytes) -> None:
        self._readable[envelope] = payload
        for action in self._readers.pop(envelope, ()):
            action(payload)
