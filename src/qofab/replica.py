"""One node of the cluster, as a pure state machine: seven parts in one shell.

A payload's way from `Submit` to `Block`, and what each part owns:

1. `bcch._channel` lists its id and broadcasts the list. It owns all lists and undelivered bodies.
2. `ordering._rounds` signs how long the lists are here, and proposes n - f such vector clocks.
3. `vbc._log` agrees on one proposal for each round. It owns the decisions.
4. `_chain.ledger` cuts the lists where the decision says, orders the entries by the cluster's
   rule, and delivers their bodies. It owns the height and the rule's state.
5. `_chain.opening` trades shares of the delivered envelopes with the peers. It owns their verdicts.
6. `_chain.blocks` makes a block of each opened delivery. It owns the trail that chains the headers.
7. `_chain.prover` gathers signatures on a block's header, when the host wants receipts.

`_kernel.outputs` holds all that the parts tell each other, and `_kernel.shell` routes it.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from qofab._base.ids import ids_of
from qofab._base.settings import Settings
from qofab._chain.blocks import Blocks, stored_blocks
from qofab._chain.ledger import Ledger
from qofab._chain.opening import Opening
from qofab._chain.proven import ProvenBlock
from qofab._chain.prover import Prover
from qofab._chain.receipt import BlockReceipts
from qofab._chain.sequencer import GENESIS
from qofab._chain.unsealing import Workers
from qofab._kernel import keys
from qofab._kernel.envelope import committee_of
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.misuse import check_payloads, unix_milliseconds
from qofab._kernel.outbox import Outbox
from qofab._kernel.owner import wrong_machine
from qofab._kernel.shell import Shell
from qofab._kernel.statistics import PeerStatistics, Statistics
from qofab.bcch._channel import Channel
from qofab.bcch._judge import Judge
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import (
    Block,
    CancelProof,
    CheckLevel,
    Decide,
    Effect,
    Event,
    Prove,
    Received,
    Submit,
)
from qofab.ordering._cuts import check_decision, is_valid_proposal
from qofab.ordering._rounds import RoundStarter
from qofab.storage import Store
from qofab.storage._contract import check_height
from qofab.vbc._decision import Decision, decision_key
from qofab.vbc._log import Log

__all__ = ["Replica"]


class Replica:
    """Takes the events of `qofab.events` and returns effects, which the host acts on in order.

    `validate(payload)` must be deterministic and the same on every node: a payload is delivered
    only if correct nodes have found it valid. `admit(payload)` is this node's own policy for the
    valid payloads that are submitted to it. With `probation`, a replica on a new store signs
    nothing until n - f - 1 peers have shown that they hold no list of its own.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store,
        validate: Callable[[bytes], bool] | Judge | None = None,
        *,
        settings: Settings | None = None,
        admit: Callable[[bytes], bool] | None = None,
        probation: bool = False,
        _workers: Workers | None = None,
    ) -> None:
        epoch = self._epoch = Epoch.of(cluster, key, settings)
        outbox = self._outbox = Outbox(epoch, Journal(store))
        judge = validate if isinstance(validate, Judge) else Judge(validate, admit)
        self._channel = Channel(epoch, outbox, judge, paced=True, committee=committee_of(cluster))
        self._log = Log(epoch, outbox, partial(is_valid_proposal, cluster))
        self._ledger = Ledger(epoch, outbox)
        self._opening = Opening(epoch, outbox, _workers)
        # Last stage first: a cut frees the shares and the labels that the next batches need.
        parts = [self._log, self._ledger, self._channel, RoundStarter(epoch, outbox), self._opening]
        parts += Blocks(epoch, outbox), Prover(epoch, outbox)
        events = Submit, Decide, CheckLevel, Prove, CancelProof
        self._shell = Shell("Replica", epoch, outbox, parts, events, probation=probation)
        _refuse_a_vbcs_store(outbox.journal, cluster)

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
        events, cluster = list(events), self._epoch.cluster
        for event in events:
            if isinstance(event, Decide):
                if cluster.consensus != "host":
                    raise UsageError('only a cluster with consensus "host" takes Decide')
                check_decision(cluster, event)
            elif isinstance(event, Prove | CancelProof):
                check_height(event.height, "height")
        if cluster.timestamps:
            self._outbox.timers.unix_ms = unix_milliseconds(unix_time)
        # If only frames came, a crash before their records are stored is like losing the frames.
        return self._shell.handle(events, now, may_hold={*map(type, events)} == {Received})

    def blocks(self, start: int = 1) -> Iterator[Block]:
        """The stored blocks from height `start`. Each new one comes as an effect."""
        check_height(start)
        return stored_blocks(self._outbox.journal, self._epoch.cluster, start)

    def proven_block(self, receipts: BlockReceipts) -> ProvenBlock:
        """The whole block for which this replica gave these receipts, with its proof."""
        height = receipts.height
        previous = self._outbox.journal.delivery(height - 1).digest if height > 1 else GENESIS
        return ProvenBlock.of(next(self.blocks(height)), receipts.signed, previous)

    def room(self) -> int:
        """How many more payloads this node would take now, if their bytes fit its share too."""
        return self._channel.sender.room()[0]

    def height_of(self, payload: bytes) -> int | None:
        """The height of the delivery that holds `payload`, or None if there is none yet."""
        check_payloads([payload])
        return next(iter(self._outbox.journal.heights(ids_of([payload])).values()), None)

    def statistics(self) -> Statistics:
        log, sequencer = self._log, self._ledger.sequencer
        peers = [
            PeerStatistics(
                node=peer,
                lag=log.lag(peer),
                frames_sent=link.sent.frames,
                frames_received=link.received.frames,
                bytes_sent=link.sent.size,
                bytes_received=link.received.size,
                faults=self._outbox.faults[peer],
                round_trip=link.round_trip,
                bytes_resent=link.resent_bytes,
                congested=link.congested,
                unknown_frames=link.unknown_frames,
            )
            for peer, link in self._outbox.links.items()
        ]
        return Statistics(
            height=sequencer.height,
            round=log.round,
            view=log.engine.view,
            leader=log.engine.leader,
            pending=len(self._channel.sender.listed),
            pending_bytes=self._channel.pool.size,
            open_set=sequencer.open_set,
            peers=tuple(peers),
            behind=log.known_round() - sequencer.round + bool(sequencer.ordered),
            paused=self._channel.paused(),
            on_probation=self._outbox.on_probation,
            opened_height=self._opening.height,
            shares_awaited=self._opening.awaited(),
        )


def _refuse_a_vbcs_store(journal: Journal, cluster: Cluster) -> None:
    """Older stores do not name their machine. A `Vbc`'s has decisions and no ledger, but so has
    that of a replica that is yet to deliver. Only the decided values tell the two apart.
    """
    if journal.store.get(keys.MACHINE) is None and journal.store.get(keys.LEDGER) is None:
        first = journal.get(decision_key(1), Decision)
        if first and not is_valid_proposal(cluster, 1, first.value):
            raise wrong_machine("Vbc", "Replica")
