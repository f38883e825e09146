"""What the host's application has made of each block: stored, compared with the peers', and proven.

A node tells its peers the hash of each outcome, and those that have executed that height answer
with theirs. If more than f differ, a correct one does, so this node is caught and signs no outcome.
It notes that height in its store. After a restart it executes and compares again, and signs from
there on only once f peers agree. So a mended application has a way back, and a wrong one has none.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from hashlib import sha256
from typing import NamedTuple

import attrs

from qofab._base.codec import Digest
from qofab._base.limits import PROOFS_IN_FLIGHT
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.outputs import Claimed
from qofab._kernel.router import LastingPart
from qofab._kernel.signing import Statement
from qofab._kernel.wire import message
from qofab._ledger.prover import HeaderVote, Prover, keep_latest
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.result import results_tree
from qofab._proofs.signed import OutcomeHashes, outcome_statement
from qofab.errors import PrunedError
from qofab.events import CancelProof, Executed, Outcome, Prove, WrongOutcome


@message(51)
@attrs.frozen
class OutcomeVote(HeaderVote):
    def statement(self, sender: int) -> Statement:
        return outcome_statement(self.digest)


@message(90)
@attrs.frozen
class OutcomeClaim:
    height: int
    digest: Digest
    is_answer: bool


class Signable(NamedTuple):
    """The stored outcomes may be signed up to this height, whose own may have been replaced."""

    height: int


@attrs.frozen
class _ExecutionRecord:
    height: int = 0
    """Stored outcomes beyond it are from before one that was replaced."""
    caught_at: int = 0


@attrs.frozen
class _Results:
    results: tuple[bytes, ...]


def hashes_of(outcome: Outcome) -> OutcomeHashes:
    return OutcomeHashes(results_tree(outcome.results).root, outcome.state_hash)


def stored_results(journal: Journal, height: int) -> tuple[bytes, ...]:
    if stored := journal.get(numbered(keys.RESULTS, height), _Results):
        return stored.results
    raise PrunedError.at(height, max(journal.floor, height + 1))


class Outcomes(LastingPart):
    messages = (OutcomeClaim,)
    inputs = (Executed,)

    def __init__(self, peers: PeerLinks) -> None:
        super().__init__(peers)
        self._progress = self._journal.get(keys.EXECUTED, _ExecutionRecord) or _ExecutionRecord()
        self.executed = 0
        """The application's height, since this start."""
        self.caught_at: int | None = None
        self._recent: dict[int, OutcomeHashes] = {}
        self._agrees = defaultdict[int, dict[int, bool]](dict)
        """For each link, the latest heights that were compared."""

    @property
    def signable(self) -> int:
        height, doubted = self._progress.height, self._progress.caught_at
        return 0 if self.caught_at else min(height, doubted - 1) if doubted else height

    @property
    def is_trusted(self) -> bool:
        return not self._progress.caught_at

    def hashes(self, height: int) -> OutcomeHashes | None:
        """None for a height that the application has skipped, or has not executed."""
        if not self._journal.floor <= height <= self._progress.height:
            return None
        key = numbered(keys.OUTCOME, height)
        return self._recent.get(height) or self._journal.get(key, OutcomeHashes)

    def take(self, input: Executed) -> Iterator[Signable]:
        if self.caught_at:
            return
        height = self.executed = input.height
        hashes = hashes_of(input.outcome) if input.outcome else None
        if input.outcome and hashes and hashes != self.hashes(height):
            self._journal.put(numbered(keys.OUTCOME, height), hashes)
            self._journal.put(numbered(keys.RESULTS, height), _Results(input.outcome.results))
            keep_latest(self._recent, height, hashes, PROOFS_IN_FLIGHT)
            yield self._store(height=height)
        elif input.outcome and self.is_trusted:
            self._peers.timers.need_tick()  # A replay: the peers need only hear where it ends.
            return
        self._claim(list(self._members), height, is_answer=False)
        self._peers.timers.need_tick()
        yield from self._judge(height)

    def receive(self, link: int, claim: OutcomeClaim) -> Iterator[Signable]:
        height = claim.height
        if height > self.executed or link not in self._members:
            return
        if height not in self._recent and not self._peers.links[link].may_serve():
            return
        if own := self.hashes(height):
            agrees = claim.digest == _digest(own)
            keep_latest(self._agrees[link], height, agrees, PROOFS_IN_FLIGHT)
            if not claim.is_answer:
                self._claim([link], height, is_answer=True)
            if not (agrees and self.is_trusted):
                yield from self._judge(height)

    def resend(self) -> bool:
        height = self.executed
        if self.caught_at or not (height and self.hashes(height)):
            return False
        silent = [link for link in self._members if height not in self._agrees[link]]
        self._claim(silent, height, is_answer=False)
        return bool(silent)

    @property
    def _members(self) -> Collection[int]:
        """The other members' links."""
        return self._peers.running.members if self._peers.running else ()

    def _claim(self, links: list[int], height: int, *, is_answer: bool) -> None:
        if own := self.hashes(height):
            claim = OutcomeClaim(height, _digest(own), is_answer)
            self._peers.send(links, claim, may_repeat=not is_answer)
            for link in () if is_answer else links:
                self._agrees[link].pop(height, None)  # It may have been of a replaced outcome.

    def _judge(self, height: int) -> Iterator[Signable]:
        if self.caught_at or not (running := self._peers.running):
            return
        said = {node: self._agrees[link].get(height) for link, node in running.members.items()}
        others, f = tuple(node for node in said if said[node] is False), running.cluster.f
        if len(others) > f:
            self.caught_at = height
            self._peers.emit(WrongOutcome(height, others))
            yield self._store(caught_at=min(self._progress.caught_at or height, height))
        elif 0 < self._progress.caught_at <= height and sum(map(bool, said.values())) >= f:
            yield self._store(caught_at=0)

    def _store(self, **changes: int) -> Signable:
        self._progress = attrs.evolve(self._progress, **changes)
        self._journal.put(keys.EXECUTED, self._progress)
        return Signable(self.signable)


def _digest(hashes: OutcomeHashes) -> bytes:
    return sha256(bytes(hashes)).digest()


class OutcomeProver(Prover):
    """Gathers signatures as for receipts, on the headers of `headers` with their outcomes."""

    messages = (OutcomeVote,)
    inputs = (Prove, CancelProof, Signable, Claimed)
    _of_outcomes = True

    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        wanted: dict[int, None],
        headers: Prover,
        outcomes: Outcomes,
    ) -> None:
        super().__init__(epoch, outbox, wanted)
        self._headers, self._outcomes = headers, outcomes

    def load(self) -> None:
        self._height = self._outcomes.signable

    def take(self, input: object) -> None:
        if isinstance(input, Signable):
            if input.height <= self._height:
                self._ballots, self._asking = {}, {}
            self._height = input.height
        super().take(input)

    def _own_floor(self, height: int) -> int:
        floor = self._outbox.journal.floor
        return floor if self._outcomes.hashes(height) else max(floor, height + 1)

    def _is_at_hand(self, height: int) -> bool:
        return height in self._ballots or self._headers._is_at_hand(height)

    def _unsigned(self, height: int) -> tuple[BlockReceipts, int]:
        receipts, cost = self._headers._unsigned(height)
        signed = attrs.evolve(receipts.signed, outcome=self._outcomes.hashes(height))
        return attrs.evolve(receipts, signed=signed), cost
