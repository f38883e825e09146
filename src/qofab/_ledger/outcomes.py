"""What the host's application has made of each block: stored, compared with the peers', and proven.

A node tells its peers the hash of each outcome, and those that have executed that height answer
with theirs. Once more than f agree, the height is settled. If more than f differ, a correct one
does, so this node is caught. So is one whose replay differs from what it has stored.

A caught node drops the outcomes that are not settled, and stops. After a restart it is in doubt: it
executes and compares again, but signs nothing, and its word counts against nobody, until it has
settled that height or a later one. So a mended application has a way back, and a wrong one none.
"""

from collections.abc import Iterable, Iterator, Set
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
from qofab._ledger.chain import block_height
from qofab._ledger.prover import HeaderVote, Prover, keep_latest
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.result import results_tree
from qofab._proofs.signed import OutcomeHashes, outcome_statement
from qofab.errors import PrunedError
from qofab.events import CancelProof, Executed, Outcome, Prove, WrongOutcome

_UNSETTLED_HEIGHTS = 1024
"""A height that this node has passed by so many is no longer compared."""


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
    in_doubt: bool


class Signable(NamedTuple):
    """The stored outcomes may be signed up to this height."""

    height: int


@attrs.frozen
class _ExecutionRecord:
    height: int = 0
    """Stored outcomes beyond it are dropped."""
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
        self._has_stopped = False
        self._recent: dict[int, OutcomeHashes] = {}
        self._unsettled: dict[int, dict[int, bool]] = {}
        """For each height, by link, whether that peer agrees."""
        self._compared_in: Outbox | None = None

    @property
    def caught_at(self) -> int:
        """0 unless this node has been caught, and is not yet cleared."""
        return self._progress.caught_at

    @property
    def signable(self) -> int:
        return 0 if self.caught_at else self._progress.height

    def hashes(self, height: int) -> OutcomeHashes | None:
        """None for a height that the application has skipped, or has not executed."""
        if not self._journal.floor <= height <= self._progress.height:
            return None
        key = numbered(keys.OUTCOME, height)
        return self._recent.get(height) or self._journal.get(key, OutcomeHashes)

    def take(self, input: Executed) -> Iterator[Signable]:
        if self._has_stopped:
            return
        height = self.executed = input.height
        self._unsettled.pop(height - _UNSETTLED_HEIGHTS, None)
        self._peers.timers.need_tick()
        if not input.outcome:
            yield from self._skip_to(height)
        elif (hashes := hashes_of(input.outcome)) == (stored := self.hashes(height)):
            if height < self._progress.height and not self.caught_at:
                return  # A replay: the peers need only hear where it ends.
        elif stored and not self.caught_at:
            yield self._stop(height, ())
            return
        else:
            self._journal.put(numbered(keys.OUTCOME, height), hashes)
            self._journal.put(numbered(keys.RESULTS, height), _Results(input.outcome.results))
            keep_latest(self._recent, height, hashes, PROOFS_IN_FLIGHT)
            yield self._store(height=height)
        if self.hashes(height):
            self._unsettled[height] = {}
            self._claim(self._members, height)
            yield from self._judge(height)

    def receive(self, link: int, claim: OutcomeClaim) -> Iterator[Signable]:
        height = claim.height
        if self._has_stopped or height > self.executed or link not in self._members:
            return
        if not claim.is_answer and (height in self._recent or self._peers.links[link].may_serve()):
            self._claim([link], height, is_answer=True)
        if height in self._unsettled and (own := self.hashes(height)):
            agrees = claim.digest == _digest(own)
            if agrees or not claim.in_doubt:
                self._unsettled[height][link] = agrees
                yield from self._judge(height)

    def advance(self) -> Iterator[Signable]:
        """Between epochs there is nobody to ask, and the next may have other members."""
        if self._compared_in is not self._peers.running:
            self._compared_in = self._peers.running
            for height in list(self._unsettled):
                yield from self._judge(height)
                self._peers.timers.need_tick()

    def resend(self) -> bool:
        """The oldest heights, at which a wrong application is caught, and the newest."""
        heights = [height for height in self._unsettled if height >= self._journal.floor]
        for height in dict.fromkeys(heights[:PROOFS_IN_FLIGHT] + heights[-1:]):
            self._claim(self._members - self._unsettled[height].keys(), height)
        return bool(heights and self._members)

    @property
    def _members(self) -> Set[int]:
        """The other members' links."""
        return self._peers.running.members.keys() if self._peers.running else frozenset()

    def _claim(self, links: Iterable[int], height: int, *, is_answer: bool = False) -> None:
        if own := self.hashes(height):
            claim = OutcomeClaim(height, _digest(own), is_answer, bool(self.caught_at))
            self._peers.send(sorted(links), claim, may_repeat=not is_answer)

    def _judge(self, height: int) -> Iterator[Signable]:
        if self._has_stopped or not (running := self._peers.running):
            return
        said = {node: self._unsettled[height].get(link) for link, node in running.members.items()}
        others, f = tuple(node for node in said if said[node] is False), running.cluster.f
        if len(others) > f:
            yield self._stop(height, others)
        elif sum(map(bool, said.values())) > f or not said:
            del self._unsettled[height]
            if 0 < self.caught_at <= height:
                yield self._store(caught_at=0)

    def _stop(self, height: int, others: tuple[int, ...]) -> Signable:
        """If it is the peers that differ, any outcome that they have not confirmed may be wrong."""
        first = min(self._unsettled) if others else height
        self._has_stopped, self._unsettled = True, {}
        self._peers.emit(WrongOutcome(height, others))
        return self._store(height=first - 1, caught_at=max(self.caught_at, height))

    def _skip_to(self, height: int) -> Iterator[Signable]:
        """No new outcome will replace those that were dropped up to `height`, so delete them."""
        journal, last = self._journal, self._progress.height
        if height > last:
            start, stop = numbered(keys.OUTCOME, last + 1), numbered(keys.OUTCOME, height + 1)
            for key in journal.history_keys(start, stop, 2**31):
                journal.delete(key)
            yield self._store(height=min(height, block_height(journal)))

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
            if not input.height:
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
