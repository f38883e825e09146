"""One node of the cluster, as a pure state machine: its parts, and the loop that runs them.

A payload's way from `Submit` to `Deliver` and beyond, and what each part owns:

1. `bcch._channel` lists its id and broadcasts the list. It owns all lists and undelivered bodies.
2. `ordering._rounds` signs how long the lists are here, and proposes n - f such vector clocks.
3. `vbc._log` agrees on one proposal for each round. It owns the decisions.
4. `_ledger.ledger` cuts the lists where the decision says, orders the entries by the cluster's
   rule, and gives their bodies in a `Deliver`. It owns the height and the rule's state.
5. `sealing._opening` trades shares of the delivered envelopes. It owns their verdicts.
6. `_ledger.chain` makes a `Block` of each opened delivery. It owns the trail that chains headers.
7. `_ledger.prover` gathers signatures on a block's header, when the host wants receipts.
8. `_ledger.outcomes` stores, compares and proves what the host's application has made of it.

Those are the `EpochParts`, which are built anew for each epoch. The parts that `Replica` lists
outlive them: they deal with `_peers`, `_sync` a node that is behind, and change the `_membership`.

One `_kernel.router` runs them all, and hands on their `_kernel.outputs`. They store, sign and send
through `_kernel.outbox`, and `_kernel.keys` names the owner of each record.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import attrs

from qofab._base.settings import Settings
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge, Rules
from qofab._kernel.misuse import check_ids, unix_milliseconds
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.router import Part, Router
from qofab._kernel.shell import Calls
from qofab._kernel.statistics import Approval, PeerStatistics, Standing, Statistics
from qofab._ledger.chain import Blocks, block_height, stored_blocks
from qofab._ledger.ledger import Ledger
from qofab._ledger.outcomes import OutcomeProver, Outcomes
from qofab._ledger.outline import digest_before
from qofab._ledger.prover import Prover
from qofab._membership.approvals import Approvals
from qofab._membership.approved import Approved
from qofab._membership.attester import Attester
from qofab._membership.backlog import Backlog, Carrier, Drops
from qofab._membership.closer import Closer
from qofab._membership.handover import Handover
from qofab._membership.leaving import Inheriting, Leaving
from qofab._membership.place import Place
from qofab._peers.positions import History, LevelCheck, Position, Positions
from qofab._peers.probation import Probation
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts
from qofab._proofs.result import SignedAnswer
from qofab._sync.archive import Archive
from qofab._sync.blocks import CatchUp
from qofab._sync.closings import ClosingExchange
from qofab._sync.reader import Snapshot, check_history_events, stored_snapshot
from qofab._sync.snapshots import Snapshots
from qofab.bcch._channel import Channel
from qofab.cluster import Cluster, Member, NodeKey
from qofab.errors import UsageError
from qofab.events import (
    Approve,
    Attest,
    Block,
    CancelProof,
    CheckLevel,
    Decide,
    Effect,
    Event,
    Executed,
    FetchSnapshot,
    Prove,
    Prune,
    Received,
    Refused,
    SaveSnapshot,
    Start,
    Submit,
    Withdraw,
)
from qofab.ordering._cuts import check_decision, is_valid_proposal
from qofab.ordering._rounds import RoundStarter
from qofab.sealing._envelope import committee_of
from qofab.sealing._opening import Opening
from qofab.sealing._unsealing import Workers
from qofab.storage import Store, check_height
from qofab.vbc._log import Log

__all__ = ["Replica"]

_EVENTS = Submit, Decide, CheckLevel, Prove, CancelProof, Approve, Withdraw, Attest
_HISTORY_EVENTS = SaveSnapshot, Prune, FetchSnapshot, Executed


class EpochParts:
    """None of them ever sees a change: the next epoch gets new ones."""

    def __init__(self, epoch: Epoch, replica: "Replica") -> None:
        cluster, self.epoch = epoch.cluster, epoch
        outbox = self.outbox = Outbox(epoch, replica._peers)
        outbox.on_probation = replica._has_probation
        judge, committee = replica._judge, committee_of(cluster)
        self.channel = Channel(epoch, outbox, judge, paced=True, committee=committee)
        self.log = Log(epoch, outbox, partial(is_valid_proposal, cluster))
        self.ledger = Ledger(epoch, outbox, self.log.value, self.channel.cut, self.channel.bodies)
        self.opening = Opening(epoch, outbox, replica._workers)
        self.prover = Prover(epoch, outbox, replica._to_prove[False])
        results = OutcomeProver(
            epoch, outbox, replica._to_prove[True], self.prover, replica._outcomes
        )
        self.approvals = Approvals(epoch, outbox, replica._approved)
        self.closer = Closer(epoch, outbox)
        # Last stage first: a cut frees the shares and the labels that the next batches need.
        self.all: list[Part] = [
            *(self.log, self.ledger, self.channel, self.approvals, RoundStarter(epoch, outbox)),
            *(self.opening, Blocks(epoch, outbox), self.prover, results, self.closer),
            *(Carrier(epoch, outbox, replica._backlog), Attester(epoch, outbox)),
        ]


class Replica:
    """Takes the events of `qofab.events` and returns effects, which the host acts on in order.

    `validate(payload)` must be deterministic and the same on every node: a payload is delivered
    only if correct nodes have found it valid. A mapping gives one for each `validate_version`.
    `admit(payload)` is this node's own policy for the valid payloads that are submitted to it.
    `validate` cannot see inside an envelope, so a node that has one refuses envelopes, unless
    `allow_sealed` says that the host checks their contents when it executes.

    After each start a replica casts no vote until n - f - 1 peers have shown none that its store
    lacks. A unit test that drives one replica alone may turn that off with `probation=False`.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store,
        validate: Rules | Judge = None,
        *,
        settings: Settings | None = None,
        admit: Callable[[bytes], bool] | None = None,
        allow_sealed: bool = False,
        probation: bool = True,
        _workers: Workers | None = None,
    ) -> None:
        settings = Epoch.of(cluster, key, settings).settings
        journal = self._journal = Journal(store)
        judge = self._judge = validate if isinstance(validate, Judge) else Judge(validate, admit)
        judge.allow_sealed |= bool(allow_sealed)
        self._has_probation, self._workers = probation, _workers
        self._to_prove: tuple[dict[int, None], ...] = {}, {}
        """The heights whose headers are wanted, and those whose outcomes are."""
        self._next_part: tuple[int, int] | None = None
        self._parts: EpochParts | None = None
        """Those of the running epoch. There are none while the node catches up, or has left."""

        place = self._place = Place(journal, cluster, key)
        peers = self._peers = PeerLinks(cluster, key, settings, journal)
        self._approved, self._drops = Approved(place, judge), Drops(peers)
        backlog = self._backlog = Backlog(journal, self._drops)
        positions = self._positions = Positions(peers, self._position)
        self._outcomes = Outcomes(peers)
        self._closings = ClosingExchange(peers, place, positions)
        catch_up = CatchUp(peers, place, positions, backlog)
        self._snapshots = Snapshots(peers, place, positions, catch_up.pace)
        self._inheriting = Inheriting(peers, place, backlog)
        self._handover = Handover(peers, place, self._approved, judge, self._begin, self._others)
        lasting = [
            *(self._closings, self._snapshots, catch_up, self._handover),
            *([Probation(peers, positions)] if probation else []),
            *(Archive(peers, place, positions), self._inheriting, self._outcomes),
            Leaving(peers, place, positions, backlog, self._drops),
            *(LevelCheck(peers, positions), positions),
        ]
        self._router = Router(peers, lasting)
        self._calls = Calls(peers, _EVENTS + _HISTORY_EVENTS)
        place.on_close, place.on_move = self._end, peers.wake
        if place.is_member:
            judge.check_version(place.head)
        self._handover.advance()

    @property
    def cluster(self) -> Cluster:
        """The cluster in force. A newcomer gives its own file until it has come that far."""
        return self._place.cluster

    def handle(
        self, event: Event, *, now: float | None = None, unix_time: float | None = None
    ) -> list[Effect]:
        """`now` is a monotonic time in seconds. Give it in every call, or in none.

        `unix_time` is the wall clock. A cluster with timestamps needs it in every call.
        """
        return self.handle_all([event], now=now, unix_time=unix_time)

    def handle_all(
        self, events: Iterable[Event], *, now: float | None = None, unix_time: float | None = None
    ) -> list[Effect]:
        """Handle events that are ready together. That costs less than one call for each."""
        peers, events = self._peers, list(events)
        # If only frames came, a crash before their records are stored is like losing the frames.
        only_frames, next_part = {*map(type, events)} == {Received}, self._next_part
        if not only_frames:
            events = [event for event in events if self._check(event)]
            next_part = check_history_events(self._journal, events, next_part)
        # Without timestamps the time is optional. An epoch that has them may begin in this call.
        unix_ms = unix_milliseconds(unix_time if self.cluster.timestamps else unix_time or 0)
        self._calls.begin(events, now)
        self._next_part, peers.timers.unix_ms = next_part, unix_ms
        self._router.step(events if only_frames else filter(self._note, events))
        self._drops.note_effects()
        effects = peers.drain(may_hold=only_frames) if self._router.started else []
        self._calls.end()
        return effects

    def check_approval(self, event: Approve | Withdraw) -> None:
        """Raise the error that `handle` would raise for this event, and change nothing."""
        self._approved.check(event, self._parts.approvals.mandate if self._parts else None)

    def approvals(self) -> tuple[Approval, ...]:
        """Who approves which successor, as far as this node has heard in this epoch."""
        return self._approved.report(self._parts.approvals.heard() if self._parts else {})

    def blocks(self, start: int = 1) -> Iterator[Block]:
        """The stored blocks from height `start`. Each new one comes as an effect."""
        check_height(start)
        return stored_blocks(self._journal, self.cluster, start)

    def proven_block(self, receipts: BlockReceipts) -> ProvenBlock:
        """The whole block for which this replica gave these receipts, with its proof."""
        height = receipts.height
        previous = digest_before(self._journal, height)
        return ProvenBlock.of(next(self.blocks(height)), receipts.signed, previous)

    def snapshot(self) -> Snapshot | None:
        """The one that `Fetched` names. It reads the store, so read it before the next call."""
        return stored_snapshot(self._journal)

    @property
    def may_answer(self) -> bool:
        """Whether this node is a member now, and has never been caught or is cleared."""
        return self._parts is not None and not self._outcomes.caught_at

    def sign_answer(self, answer: SignedAnswer) -> SignedAnswer | None:
        """Under this node's generation and number. None unless it `may_answer`."""
        if not (self._parts and self.may_answer):
            return None
        outbox = self._parts.outbox
        answer = attrs.evolve(answer, generation=outbox.cluster.generation, signer=outbox.me)
        return attrs.evolve(answer, signature=outbox.attest(answer.statement))

    def room(self) -> int:
        """How many more payloads this node would take now, if their bytes fit its share too."""
        return self._parts.channel.sender.room()[0] if self._parts and self._is_open else 0

    def statistics(self) -> Statistics:
        history = self._snapshots.statistics()
        history["diverged_at"] = self._outcomes.caught_at or history["diverged_at"]
        return attrs.evolve(
            self._epoch_statistics(),
            epoch=self._place.entered,
            standing=self._standing,
            backlog=self._backlog.count,
            obstacle=self._handover.obstacle,
            executed_height=self._outcomes.executed,
            **history,
        )

    @property
    def has_left(self) -> bool:
        """Whether a change has removed this node. It then takes no payloads."""
        return bool(self._place.left_by)

    # The host's events.

    def _check(self, event: object) -> bool:
        """Raise for misuse. False for a decision that belongs to another epoch."""
        if isinstance(event, Decide):
            cluster, parts = self.cluster, self._parts
            if cluster.consensus != "host":
                raise UsageError('only a cluster with consensus "host" takes Decide')
            if parts is None or (
                (cluster.epoch or parts.closer.ending) and event.round != parts.log.round
            ):
                return False
            check_decision(cluster, event)
        elif isinstance(event, Prove | CancelProof):
            check_height(event.height, "height")
        elif isinstance(event, Attest):
            check_ids([event.root])
        elif isinstance(event, Executed) and event.outcome:
            check_height(event.height, "height")
            if event.height > block_height(self._journal):
                raise UsageError(f"there is no block of height {event.height} to execute yet")
        elif isinstance(event, Approve | Withdraw):
            self.check_approval(event)
        return True

    def _note(self, event: object) -> bool:
        """Do what must be done whether or not an epoch is running. True if the parts may see it."""
        if isinstance(event, Submit) and not (self._is_open or self._peers.halted):
            if event.payloads:
                self._peers.emit(
                    Refused(tuple(event.payloads), "left" if self.has_left else "full")
                )
            return False
        if isinstance(event, Start):
            self._place.claim()
            if not self._has_probation and (reason := self._journal.get(keys.HALT, bytes)):
                self._peers.halt(reason.decode())
        elif isinstance(event, Prove):
            self._to_prove[bool(event.outcome)][event.height] = None
        elif isinstance(event, CancelProof):
            self._to_prove[bool(event.outcome)].pop(event.height, None)
        return True

    # From one epoch to the next.

    def _begin(self, epoch: Epoch) -> None:
        parts = self._parts = EpochParts(epoch, self)
        self._router.begin_epoch(parts.outbox, parts.all)

    def _end(self) -> None:
        """The newest epoch has closed. What this node had listed in it becomes backlog."""
        place, journal = self._place, self._journal
        if place.is_current and place.is_member:
            channel = self._parts.channel if self._parts else self._stored_channel()
            self._backlog.prepend(place.entered, channel.listed_bodies())
            for prefix in keys.OF_AN_EPOCH:
                journal.clear(prefix)
        self._parts = None
        self._router.end_epoch()

    def _stored_channel(self) -> Channel:
        """That of an epoch which this node could not run, only to read what it had listed."""
        epoch = self._handover.epoch(self._place.key)
        unheard = PeerLinks(epoch.cluster, epoch.key, epoch.settings, self._journal)
        channel = Channel(epoch, Outbox(epoch, unheard), Judge(None, None), paced=True)
        channel.load()
        return channel

    def _others(self) -> tuple[tuple[Cluster, ...], list[Member]]:
        """Whom to link with beside the members: those that only offers prove, and a few more."""
        source = self._peers.member(self._closings.source)
        return self._snapshots.holdings.proven, [
            *self._inheriting.awaited(),
            *filter(None, [source]),
        ]

    # How far this node is.

    @property
    def _is_open(self) -> bool:
        """Whether new payloads may come. What waits from earlier epochs goes first."""
        return self._parts is not None and not (self._parts.closer.ending or self._backlog)

    @property
    def _standing(self) -> Standing:
        if self._parts:
            return "ending" if self._parts.closer.ending else "member"
        if self.has_left:
            return "retired" if self._place.is_retired else "leaving"
        return "catching up" if self._place.lacks_blocks else "waiting"

    def _position(self) -> Position:
        place, journal, snapshots = self._place, self._journal, self._snapshots.store
        base, held = snapshots.base_height, tuple(kept.held for kept in snapshots)
        history = History(place.known, place.entered, journal.floor, base, held)
        return Position(history, max(block_height(journal), base))

    def _epoch_statistics(self) -> Statistics:
        if not (parts := self._parts):
            ledger, opened = self._place.ledger(), block_height(self._journal)
            return Statistics(height=ledger.height, round=ledger.round + 1, opened_height=opened)
        log, sequencer = parts.log, parts.ledger.sequencer
        peers = [
            PeerStatistics(
                node=peer,
                lag=log.lag(peer),
                frames_sent=link.sent.frames,
                frames_received=link.received.frames,
                bytes_sent=link.sent.size,
                bytes_received=link.received.size,
                faults=link.faults,
                round_trip=link.round_trip,
                bytes_resent=link.resent_bytes,
                congested=link.congested,
                version=self._positions.version_of(link.number),
            )
            for peer, link in parts.outbox.links.items()
        ]
        return Statistics(
            height=sequencer.height,
            round=log.round,
            view=log.engine.view,
            leader=log.engine.leader,
            pending=parts.channel.sender.listed,
            pending_bytes=parts.channel.pool.size,
            open_set=sequencer.open_set,
            peers=tuple(peers),
            behind=log.known_round() - sequencer.round + bool(sequencer.ordered),
            paused=parts.channel.paused(),
            on_probation=parts.outbox.on_probation,
            opened_height=parts.opening.height,
            shares_awaited=parts.opening.awaited(),
        )
