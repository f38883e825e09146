"""One node of the cluster, as a pure state machine.

A payload's way from `Submit` to `Deliver` and beyond, and what each part owns:

1. `bcch._channel` lists its id and broadcasts the list. It owns all lists and undelivered bodies.
2. `ordering._rounds` signs how long the lists are here, and proposes n - f such vector clocks.
3. `vbc._log` agrees on one proposal for each round. It owns the decisions.
4. `_ledger.ledger` cuts the lists where the decision says, orders the entries by the cluster's
   rule, and gives their bodies in a `Deliver`. It owns the height and the rule's state.
5. `sealing._opening` trades shares of the delivered envelopes. It owns their verdicts.
6. `_ledger.chain` makes a `Block` of each opened delivery. It owns the trail that chains headers.
7. `_ledger.prover` gathers signatures on a block's header, when the host wants receipts.

No part calls another: `_kernel.outputs` holds what they say, and `_kernel.shell` routes it. They
store, sign and send through `_kernel.outbox`, and `_kernel.keys` names the owner of each record.

`_membership.machines` builds the parts for each epoch. Two outlive them: `_membership.handover`
owns the node's place in the chain of epochs, and `_sync.retention` its snapshots and its floor.
This file only checks the host's calls, and passes them to the hand-over.
"""

from collections.abc import Callable, Iterable, Iterator

from qofab._base.settings import Settings
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge, Rules
from qofab._kernel.misuse import unix_milliseconds
from qofab._kernel.shell import Calls
from qofab._kernel.statistics import Approval, Statistics
from qofab._ledger.chain import stored_blocks
from qofab._ledger.outline import digest_before
from qofab._membership.handover import Handover
from qofab._membership.machines import EVENTS, Machines
from qofab._membership.place import Place
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts
from qofab._sync.retention import HISTORY_EVENTS
from qofab._sync.snapshot import Snapshot, check_history_events, stored_snapshot
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import (
    Approve,
    Block,
    CancelProof,
    Decide,
    Effect,
    Event,
    Prove,
    Received,
    Withdraw,
)
from qofab.ordering._cuts import check_decision
from qofab.sealing._unsealing import Workers
from qofab.storage import Store
from qofab.storage._contract import check_height

__all__ = ["Replica"]


class Replica:
    """Takes the events of `qofab.events` and returns effects, which the host acts on in order.

    `validate(payload)` must be deterministic and the same on every node: a payload is delivered
    only if correct nodes have found it valid. A mapping gives one for each `validate_version`.
    `admit(payload)` is this node's own policy for the
    valid payloads that are submitted to it. `validate` cannot see inside an envelope, so a node
    that has one refuses envelopes, unless `allow_sealed` says that the host checks their contents
    when it executes. With `probation`, a replica on a new store signs
    nothing until n - f - 1 peers have shown that they hold no list of its own.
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
        probation: bool = False,
        _workers: Workers | None = None,
    ) -> None:
        settings = Epoch.of(cluster, key, settings).settings
        journal = self._journal = Journal(store)
        judge = validate if isinstance(validate, Judge) else Judge(validate, admit)
        judge.allow_sealed |= bool(allow_sealed)
        place = Place(journal, cluster, key)
        self._handover = Handover(place, settings, judge, _workers, probation=probation)
        self._calls = Calls(journal, self._handover.post.timers, EVENTS + HISTORY_EVENTS)
        self._next_part: tuple[int, int] | None = None

    @property
    def cluster(self) -> Cluster:
        """The cluster in force. A newcomer gives its own file until it has come that far."""
        return self._handover.place.cluster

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
        handover, events = self._handover, list(events)
        kinds, next_part = {*map(type, events)}, self._next_part
        if not kinds <= {Received}:
            events = [event for event in events if self._check(event)]
            next_part = check_history_events(self._journal, events, next_part)
        # Without timestamps the time is optional. An epoch that has them may begin in this call.
        unix_ms = unix_milliseconds(unix_time if self.cluster.timestamps else unix_time or 0)
        self._calls.begin(events, handover.post.senders, now)
        self._next_part = next_part
        # If only frames came, a crash before their records are stored is like losing the frames.
        effects = handover.handle(events, unix_ms, may_hold=kinds == {Received})
        self._calls.end()
        return effects

    def check_approval(self, event: Approve | Withdraw) -> None:
        """Raise the error that `handle` would raise for this event, and change nothing."""
        machines = self._handover.seat.machines
        self._handover.approved.check(event, machines.approvals.mandate if machines else None)

    def approvals(self) -> tuple[Approval, ...]:
        """Who approves which successor, as far as this node has heard in this epoch."""
        machines = self._handover.seat.machines
        return self._handover.approved.report(machines.approvals.heard() if machines else {})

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

    def room(self) -> int:
        """How many more payloads this node would take now, if their bytes fit its share too."""
        return self._handover.room()

    def statistics(self) -> Statistics:
        return self._handover.statistics()

    @property
    def has_left(self) -> bool:
        """Whether a change has removed this node. It then takes no payloads."""
        return bool(self._handover.place.left_by)

    @property
    def _machines(self) -> Machines:
        """For the simulator's adversaries, which tamper with the running epoch."""
        assert self._handover.seat.machines
        return self._handover.seat.machines

    def _check(self, event: object) -> bool:
        """Raise for misuse. False for a decision that belongs to another epoch."""
        if isinstance(event, Decide):
            cluster, machines = self.cluster, self._handover.seat.machines
            if cluster.consensus != "host":
                raise UsageError('only a cluster with consensus "host" takes Decide')
            if machines is None or (
                (cluster.epoch or machines.closer.ending) and event.round != machines.log.round
            ):
                return False
            check_decision(cluster, event)
        elif isinstance(event, Prove | CancelProof):
            check_height(event.height, "height")
        elif isinstance(event, Approve | Withdraw):
            self.check_approval(event)
        return True
