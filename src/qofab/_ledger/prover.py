"""The part that gathers f + 1 signatures on a block's header, when its host asks for them.

A node that wants a proof signs the header and sends that vote to its peers, who answer with their
own. A cluster that gives no receipts therefore hashes, signs and sends nothing. Votes are not
stored: a header follows from what is stored already, so a node can never sign two for one height.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TypeVar

import attrs

from qofab._base.codec import Digest, Signature
from qofab._base.ids import ids_of
from qofab._base.limits import KIB, PROOFS_IN_FLIGHT, RECENT_DELIVERIES, SERVED_BYTES
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Claimed, Delivered
from qofab._kernel.router import Part
from qofab._kernel.signing import Statement
from qofab._kernel.tally import Tally
from qofab._kernel.wire import message
from qofab._ledger.chain import Built, block_height, read_block, trail_after
from qofab._ledger.lineage import changes, span_at
from qofab._proofs.closing import Closing
from qofab._proofs.header import Header, header_statement
from qofab._proofs.receipt import BlockReceipts, Seal, seals_of
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree
from qofab.cluster import Cluster
from qofab.events import Block, CancelProof, FaultKind, Prove, Proven, Unprovable

K = TypeVar("K")
T = TypeVar("T")

_READ_A_TICK = SERVED_BYTES // 2
"""The peers read every old block that this node reads. This leaves them room to serve it lists."""
_TICKS_FOR_ARCHIVES = 8
"""How long to wait for silent peers, once a correct one has pruned the block."""


@message(48)
@attrs.frozen
class HeaderVote:
    height: int
    digest: Digest
    signature: Signature
    answer_wanted: bool

    def statement(self, sender: int) -> Statement:
        return header_statement(self.height, self.digest)


@attrs.define
class _Ballot:
    """A header that this node has signed, and the votes on it."""

    unsigned: BlockReceipts
    statement: Statement
    signature: bytes
    tally: Tally
    asked_at: int | None = None
    """The tick in which this node last asked its peers."""
    first_asked_at: int = 0

    def has_heard(self, node: int) -> bool:
        return node in self.tally.voters(self.statement)


class Prover(Part):
    messages: tuple[type[HeaderVote], ...] = (HeaderVote,)
    inputs: tuple[type, ...] = (Prove, CancelProof, Delivered, Built, Claimed)
    _of_outcomes = False

    def __init__(self, epoch: Epoch, outbox: Outbox, wanted: dict[int, None]) -> None:
        """`wanted` holds the heights that the host has asked for. It outlives the epoch."""
        super().__init__(epoch, outbox)
        self._wanted = wanted
        self._floors: dict[int, int] = {}
        self._height = 0
        # What the headers of the latest blocks need, so that the store is read for old ones only.
        self._ids: dict[int, bytes] = {}
        self._rootless: dict[int, tuple[Header, dict[int, Seal]]] = {}
        self._ballots: dict[int, _Ballot] = {}
        self._asking: dict[int, _Ballot] = {}
        self._early: dict[int, dict[int, HeaderVote]] = {peer: {} for peer in epoch.peers}
        """Each peer's latest votes on blocks that this node cannot sign yet."""
        self._read = 0
        self._may_move = True

    def load(self) -> None:
        self._height = block_height(self._outbox.journal)

    def take(self, input: object) -> None:
        match input:
            case Claimed():
                self._floors[input.peer] = input.floor
            case CancelProof(height, self._of_outcomes):
                self._asking.pop(height, None)
            case Delivered():
                keep_latest(
                    self._ids, input.delivery.height, b"".join(input.ids), RECENT_DELIVERIES
                )
            case Built(block, trail):
                self._height = block.height
                rootless = Header.of(block, b"", trail), seals_of(block)
                keep_latest(self._rootless, block.height, rootless, RECENT_DELIVERIES)
        self._may_move = True

    def receive(self, sender: int, vote: HeaderVote) -> None:
        if vote.height == 0:
            self._outbox.blame(sender, FaultKind.MALFORMED)
        elif vote.height > self._height:
            keep_latest(self._early[sender], vote.height, vote, PROOFS_IN_FLIGHT)
        else:
            self._hear(sender, vote)

    def advance(self) -> None:
        if not self._may_move:
            return
        for peer, early in self._early.items():
            for height in [height for height in early if height <= self._height]:
                self._hear(peer, early.pop(height))
        for height in [height for height in self._wanted if height <= self._height]:
            if floor := self._floor_above(height):
                del self._wanted[height]
                self._asking.pop(height, None)
                self._outbox.emit(Unprovable(height, floor, self._of_outcomes))
            elif height not in self._asking and self._may_begin(height):
                self._begin(height)
        self._may_move = False

    def resend(self) -> bool:
        self._read, self._may_move = 0, bool(self._wanted)
        waited = self._outbox.timers.ticks - 1
        for ballot in self._asking.values():
            if ballot.asked_at is not None and ballot.asked_at < waited:
                self._ask(ballot)
        return bool(self._asking)

    def _floor_above(self, height: int) -> int | None:
        """If too few nodes still have that block to sign it, a floor that a correct one has."""
        if height < (own := self._own_floor(height)):
            return own
        cluster, ballot = self._epoch.cluster, self._asking.get(height)
        above = sorted(floor for floor in self._floors.values() if floor > height)
        waited = self._outbox.timers.ticks - ballot.first_asked_at if ballot else 0
        enough = cluster.f + 1 if waited > _TICKS_FOR_ARCHIVES else cluster.n - cluster.f
        return above[-1 - cluster.f] if len(above) >= enough else None

    def _own_floor(self, height: int) -> int:
        return self._outbox.journal.floor

    def _may_begin(self, height: int) -> bool:
        """Old blocks get half of the places, so that they cannot hold up new ones."""
        if self._is_at_hand(height):
            return len(self._asking) < PROOFS_IN_FLIGHT
        return len(self._asking) < PROOFS_IN_FLIGHT // 2 and self._read < _READ_A_TICK

    def _begin(self, height: int) -> None:
        ballot, cost = self._ballot(height)
        if cost:
            self._read += cost
            self._outbox.timers.note_progress()
        self._asking[height], ballot.first_asked_at = ballot, self._outbox.timers.ticks
        if not self._conclude(ballot):
            self._ask(ballot)
            self._outbox.timers.need_tick()

    def _ask(self, ballot: _Ballot) -> None:
        ballot.asked_at = self._outbox.timers.ticks
        silent = [peer for peer in self._epoch.peers if not ballot.has_heard(peer)]
        self._vote(silent, ballot, answer_wanted=True)

    def _vote(self, to: Iterable[int], ballot: _Ballot, *, answer_wanted: bool) -> None:
        height, digest = ballot.unsigned.height, ballot.statement.digest
        vote = self.messages[0](height, digest, ballot.signature, answer_wanted)
        self._outbox.send(to, vote, may_repeat=answer_wanted)

    def _hear(self, sender: int, vote: HeaderVote) -> None:
        if vote.height < self._own_floor(vote.height):
            self._outbox.ask_position((sender,))  # That tells it the floor.
            return
        ballot = self._asking.get(vote.height) or self._ballots.get(vote.height)
        if vote.answer_wanted and (link := self._outbox.links[sender]).may_serve():
            ballot, cost = self._ballot(vote.height)
            link.charge(cost)
            # When two nodes ask each other at once, each one's question is the other's answer.
            if ballot.asked_at != self._outbox.timers.ticks or ballot.has_heard(sender):
                self._vote((sender,), ballot, answer_wanted=False)
        if ballot is None:
            return
        if vote.digest != ballot.statement.digest:
            if not self._of_outcomes:  # This node's application may be the wrong one.
                self._outbox.blame(sender, FaultKind.WRONG_HEADER)
        elif ballot.tally.add(sender, ballot.statement, vote.signature):
            self._conclude(ballot)

    def _conclude(self, ballot: _Ballot) -> bool:
        """Give the host its proof, if it waits for one and enough signatures hold."""
        height = ballot.unsigned.height
        if height not in self._asking or not (votes := ballot.tally.certificate(ballot.statement)):
            return False
        signed = attrs.evolve(ballot.unsigned.signed, votes=votes)
        receipts = attrs.evolve(ballot.unsigned, signed=signed)
        del self._asking[height]
        self._wanted.pop(height, None)
        self._may_move = True
        self._outbox.emit(Proven(height, bytes(receipts), self._of_outcomes))
        return True

    @cached_property
    def _changes(self) -> tuple[Closing, ...]:
        """Those up to this epoch's cluster. The store may hold later ones already."""
        generation = self._epoch.cluster.generation
        return tuple(changes(self._outbox.journal, 0, generation)) if generation else ()

    def _made_by(self, height: int) -> Cluster:
        if not self._changes or height > self._changes[-1].header.height:
            return self._epoch.cluster
        return span_at(self._outbox.journal, self._epoch.cluster, height).cluster

    def _is_at_hand(self, height: int) -> bool:
        return height in self._ballots or (height in self._ids and height in self._rootless)

    def _ballot(self, height: int) -> tuple[_Ballot, int]:
        """The ballot for a block that this node has, and the cost in bytes of reading it."""
        ballot, cost = self._asking.get(height) or self._ballots.get(height), 0
        if ballot is None:
            unsigned, cost = self._unsigned(height)
            signature = self._outbox.attest(statement := unsigned.signed.statement)
            tally = Tally(self._epoch.cluster, self._outbox.report, self._epoch.cluster.f + 1)
            tally.add(self._epoch.me, statement, signature, checked=True)
            ballot = _Ballot(unsigned, statement, signature, tally)
        self._ballots.pop(height, None)
        keep_latest(self._ballots, height, ballot, PROOFS_IN_FLIGHT)
        return ballot, cost

    def _unsigned(self, height: int) -> tuple[BlockReceipts, int]:
        if ballot := self._ballots.get(height):
            return ballot.unsigned, 0
        if self._is_at_hand(height):
            ids, (header, seals), cost = self._ids[height], self._rootless[height], 0
        else:
            journal, cluster = self._outbox.journal, self._epoch.cluster
            block = read_block(journal, cluster, height)
            header = Header.of(block, b"", trail_after(journal, cluster, height - 1))
            ids, seals = b"".join(ids_of(block.delivery.payloads)), seals_of(block)
            cost = _cost_of_reading(block)
        header, made_by = attrs.evolve(header, root=IdTree(ids).root), self._made_by(height)
        unsigned = SignedHeader.of(header, self._changes, made_by, has_seals=bool(seals))
        return BlockReceipts(unsigned, ids, seals), cost


def keep_latest(latest: dict[K, T], key: K, item: T, most: int) -> None:
    """Add an item, and drop the oldest if there are too many."""
    latest[key] = item
    if len(latest) > most:
        del latest[next(iter(latest))]


def _cost_of_reading(block: Block) -> int:
    """The work of finding, opening, hashing and signing it, as bytes that take as long to send."""
    payloads = block.delivery.payloads
    return 16 * KIB + sum(map(len, payloads)) + 64 * len(payloads) + KIB * len(block.verdicts)
