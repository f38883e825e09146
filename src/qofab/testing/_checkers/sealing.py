"""What must hold of envelopes: one verdict, each payload and signer once, and secrecy."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from hashlib import sha256
from random import Random
from typing import NamedTuple

from qofab.cluster import Cluster
from qofab.events import Block, Entry, Opened
from qofab.sealing._envelope import (
    COMMITTEE,
    SIGNER,
    committee_of,
    envelope_positions,
    is_envelope,
    read_label,
)
from qofab.testing._checkers import ViolationError
from qofab.testing._checkers.order import show
from qofab.testing._checkers.secrecy import Coalition, Oracle
from qofab.testing._checkers.timeline import Timeline


class _Spies(NamedTuple):
    """Those who watch the envelopes of one committee."""

    oracle: Oracle
    eavesdroppers: Coalition
    faulty_nodes: Coalition


class _Once:
    """The entries that each block must have. It forgets nothing, and uses no marks."""

    def __init__(self) -> None:
        self._entries: dict[int, list[Entry]] = {}
        self._payloads: dict[bytes, int] = {}
        self._signers: dict[bytes, int] = {}
        """The epoch in which each last counted."""
        self._oldest = 0

    def entries(
        self, block: Block, cluster: Cluster, verdicts: dict[int, Opened | None]
    ) -> list[Entry]:
        if block.height not in self._entries:
            if cluster.remember_epochs is not None:
                self._oldest = max(self._oldest, block.epoch - cluster.remember_epochs)
            self._entries[block.height] = [
                self._entry(cluster, block.epoch, delivered, verdicts.get(at), at in verdicts)
                for at, delivered in enumerate(block.delivery.payloads)
            ]
        return self._entries[block.height]

    def _entry(
        self, cluster: Cluster, epoch: int, delivered: bytes, opened: Opened | None, sealed: bool
    ) -> Entry:
        id, is_old = sha256(delivered).digest(), cluster.block_version == 1
        label = (read_label(cluster, delivered) if sealed else None) or ()
        if label and not is_old and not self._is_first(self._signers, label[0], epoch):
            return Entry(id, "repeat", None)
        if sealed and not opened:
            return Entry(id, "void", None, *label)
        payload = opened.payload if opened else delivered
        if is_old and not (sealed or is_envelope(payload)):
            self._payloads[payload] = epoch
        if not (is_old or self._is_first(self._payloads, payload, epoch)):
            return Entry(id, "repeat", None, *label)
        return Entry(id, "opened" if sealed else "plain", payload, *label)

    def _is_first(self, seen: dict[bytes, int], item: bytes, epoch: int) -> bool:
        if seen.get(item, -1) >= self._oldest:
            return False
        seen[item] = epoch
        return True


class SealingChecker:
    """Every envelope that a client submits, and that opens, must stay secret until it is placed.
    One that a change of committee makes void must stay secret for ever.

    The coalition that tries to read it has f keys, even in a run with fewer adversaries, and sees
    each frame of a correct node as it leaves, whoever it is for. The real faulty nodes have less.
    A second coalition has only what they have, and tells when an attacker could react.
    """

    def __init__(self, timeline: Timeline, placed: Container[bytes], random: Random) -> None:
        self._timeline, self._placed, self._random = timeline, placed, random
        self._spies: dict[bytes, _Spies] = {}
        self._overheard: set[bytes] = set()
        self._once = _Once()
        self._honest: set[bytes] = set()
        self._spent: set[bytes] = set()
        """The signers of the envelopes that have opened."""
        self._tries: defaultdict[tuple[bytes, bytes], set[bytes]] = defaultdict(set)
        """The envelopes of each signer and payload. Opening one gives away the others."""
        self._opened: set[bytes] = set()
        self._void: set[bytes] = set()
        self._readable: dict[bytes, bytes] = {}
        self._readers: defaultdict[bytes, list[Callable[[bytes], object]]] = defaultdict(list)

    def made(self, envelope: bytes) -> None:
        """By a correct client, which must not use a seed that is public."""
        self._honest.add(envelope)

    def submitted(self, payloads: Iterable[bytes]) -> None:
        for envelope in filter(is_envelope, payloads):
            if envelope[SIGNER] in self._spent and envelope not in self._honest:
                continue
            for cluster in {*self._timeline.clusters, *self._timeline.ever_approved}:
                if committee_of(cluster).identity == envelope[COMMITTEE]:
                    spies = self._spies_on(cluster)
                    if contents := spies.oracle.contents(envelope):
                        self._tries[envelope[SIGNER], contents.opened.payload].add(envelope)
                    spies.eavesdroppers.watch(envelope)
                    spies.faulty_nodes.watch(envelope)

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
        positions = envelope_positions(payloads, cluster.block_version)
        truths = {at: self._spies_on(cluster).oracle.contents(payloads[at]) for at in positions}
        verdicts = {at: truth.opened if truth else None for at, truth in truths.items()}
        where = f"node {node} at height {block.height}"
        if block.verdicts.keys() != verdicts.keys():
            raise ViolationError("one verdict", f"{where} takes other payloads for envelopes")
        for entry, due in zip(
            block.entries, self._once.entries(block, cluster, verdicts), strict=True
        ):
            if entry != due:
                rule = "once" if "repeat" in (entry.outcome, due.outcome) else "one verdict"
                how = "with another payload or label" if entry.outcome == due.outcome else ""
                raise ViolationError(
                    rule, f"{where} has as {entry.outcome} what is {due.outcome} {how}".strip()
                )
        for at, opened in verdicts.items():
            if opened:
                self._opened.add(payloads[at])
                self._spent.add(payloads[at][SIGNER])
                self._became_readable(payloads[at], opened.payload)
            elif payloads[at] not in self._opened:  # It may come again after the window.
                self._void.add(payloads[at])
                self._check_unread_if_void(payloads[at])

    def _spies_on(self, cluster: Cluster) -> _Spies:
        if (committee := committee_of(cluster).identity) not in self._spies:
            nodes = list(map(self._timeline.node_of, cluster.members))
            correct = [at for at, node in enumerate(nodes) if node in self._timeline.correct]
            faulty = [at for at in range(cluster.n) if at not in correct]
            curious = self._random.sample(correct, max(cluster.f - len(faulty), 0))
            oracle = Oracle(cluster, [self._timeline.keys[node] for node in nodes])
            eavesdroppers = Coalition(oracle, faulty + curious, self._overhear)
            faulty_nodes = Coalition(oracle, faulty, self._became_readable)
            self._spies[committee] = _Spies(oracle, eavesdroppers, faulty_nodes)
        return self._spies[committee]

    def _overhear(self, envelope: bytes, payload: bytes) -> None:
        others = self._tries[envelope[SIGNER], payload] - self._void - {envelope}
        if any(each in self._placed for each in others):
            return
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
