"""The echoes of all lists: this node's own until it signs them, and everybody's as they count.

A node signs all the echoes that it has ready as one set, and sends that to every member. Each node
counts the sets itself. It checks a set's signature only when the set is about to count, and then
once for all the batches in it. An offer counts as its sender's set of one echo.
"""

from collections.abc import Sequence

import attrs

from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.signing import ECHO, echo_statement, equivocation
from qofab.bcch._lane import OFFER_WINDOW, Candidate, Lane
from qofab.bcch._messages import Batch, Echoes, EchoSet
from qofab.events import FaultKind


@attrs.define(eq=False)
class _PeerSet:
    set: EchoSet
    holds: bool | None = None
    """None until the signature has been checked."""


class EchoTally:
    """Keeps one echo of each signer for each label in a list's window, so nobody can grow it."""

    def __init__(self, epoch: Epoch, outbox: Outbox, lanes: Sequence[Lane]) -> None:
        self._cluster = epoch.cluster
        self._quorum = epoch.cluster.quorum
        self._outbox = outbox
        self._lanes = lanes
        self._echoes: list[dict[int, dict[int, tuple[bytes, _PeerSet]]]] = [{} for _ in lanes]
        """By sender, label and signer: the digest that was echoed, and the set that holds it."""
        self.due: set[int] = set()
        """The senders whose lists may have a new certificate."""

    def add(self, echo_set: EchoSet, *, checked: bool = False) -> None:
        signer, heard = echo_set.signer, _PeerSet(echo_set, checked or None)
        lanes, quorum = self._lanes, self._quorum
        for sender, label, digest in ECHO.iter_unpack(echo_set.echoes):
            if sender >= len(lanes) or not 0 <= label - lanes[sender].length < OFFER_WINDOW:
                continue
            echoes = self._echoes[sender].setdefault(label, {})
            if first := echoes.get(signer):
                if first[0] != digest:
                    if self._differ(first[1], heard, sender):
                        return
                elif first[1].holds and not checked:
                    continue
            # A later set may serve for more batches, so it is kept unless that wastes a check.
            echoes[signer] = digest, heard
            if len(echoes) >= quorum:
                self.due.add(sender)

    def signers(self, sender: int, label: int) -> set[int]:
        return set(self._echoes[sender].get(label, ()))

    def certified(self, lane: Lane) -> tuple[list[Candidate], list[EchoSet]] | None:
        """The next candidates up to the first that a quorum has echoed, and that quorum's sets."""
        run, previous = [], lane.tip
        for label in range(lane.length, lane.horizon):
            candidate = lane.candidates.get(label)
            if candidate is None or candidate.offer.batch.previous != previous:
                break
            run.append(candidate)
            if sets := self._quorum_of(lane.sender, label, previous := candidate.digest):
                return run, sets
        return None

    def claimed_length(self, sender: int) -> int:
        """How long the list is if all signatures hold, whether or not its batches are here."""
        for label, echoes in sorted(self._echoes[sender].items(), reverse=True):
            if len(echoes) >= self._quorum and sender in echoes:
                said = [digest for digest, heard in echoes.values() if heard.holds is not False]
                if said.count(echoes[sender][0]) >= self._quorum:
                    return label + 1
        return 0

    def forget(self, sender: int, label: int) -> None:
        self._echoes[sender].pop(label, None)

    def equivocated(self, first: EchoSet, second: EchoSet) -> None:
        """One signer's two sets differ on a batch of its own."""
        self._differ(_PeerSet(first), _PeerSet(second), first.signer)

    def _differ(self, first: _PeerSet, second: _PeerSet, sender: int) -> bool:
        """Report two sets that differ, if both hold. False if the first does not."""
        if not self._holds(first):
            return False
        if self._holds(second):
            sets = first.set, second.set
            signed = [(echo_statement(each.echoes), each.signature) for each in sets]
            spelt = [each.echoes for each in sets if len(each.echoes) > ECHO.size]
            self._outbox.report(fault := equivocation(first.set.signer, *signed, sets=spelt))
            if first.set.signer == sender:
                self._lanes[sender].ban(fault.evidence)
        return True

    def _quorum_of(self, sender: int, label: int, digest: bytes) -> list[EchoSet]:
        """Good sets of the sender and of enough others, found with as few checks as can be."""
        echoes = self._echoes[sender].get(label, {})
        named = {signer: heard for signer, (said, heard) in echoes.items() if said == digest}
        own = named.pop(sender, None)
        if own is None or len(named) + 1 < self._quorum or not self._holds(own):
            return []
        good = [own.set, *[heard.set for heard in named.values() if heard.holds]]
        for heard in named.values():
            if len(good) >= self._quorum:
                break
            if heard.holds is None and self._holds(heard):
                good.append(heard.set)
        return good[: self._quorum] if len(good) >= self._quorum else []

    def _holds(self, heard: _PeerSet) -> bool:
        if heard.holds is None:
            heard.holds = heard.set.holds(self._cluster)
            if not heard.holds:
                self._outbox.blame(heard.set.signer, FaultKind.BAD_SIGNATURE)
        return heard.holds


class OwnEchoes:
    """The echoes that this node has stored, and has yet to sign."""

    def __init__(self, epoch: Epoch, outbox: Outbox, tally: EchoTally) -> None:
        self._epoch = epoch
        self._outbox = outbox
        self._tally = tally
        self._echoes: dict[bytes, None] = {}
        self._offered = b""
        self.senders: set[int] = set()
        """The peers whose batches they are for."""

    def add(self, batch: Batch, digest: bytes) -> None:
        self._echoes[ECHO.pack(batch.sender, batch.label, digest)] = None
        self.senders.add(batch.sender)

    def offered(self, candidate: Candidate) -> None:
        """This node's next set repeats its offer's echo, so peers need not check the offer's."""
        self._tally.add(signed := candidate.senders_set(), checked=True)
        self._offered = signed.echoes

    def send(self) -> None:
        echoes, most = list(filter(None, [self._offered, *self._echoes])), 2 * self._epoch.cluster.n
        self._echoes, self._offered, self.senders = {}, b"", set()
        for start in range(0, len(echoes), most):
            joined = b"".join(echoes[start : start + most])
            signature = self._outbox.sign(echo_statement(joined))
            self._outbox.send(self._epoch.peers, Echoes(joined, signature), may_repeat=False)
            self._tally.add(EchoSet(self._epoch.me, joined, signature), checked=True)
