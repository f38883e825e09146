"""One node of the cluster, as a pure state machine: broadcast, consensus and ordering, joined."""

from collections.abc import Callable, Iterable
from functools import partial

from qofab._base.settings import Settings
from qofab._base.statistics import PeerStatistics, Statistics
from qofab._chain.ledger import Ledger
from qofab._kernel.context import Context
from qofab.bcch._channel import Channel
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Decide, Effect, Event, Received, Submit
from qofab.ordering._cuts import is_valid_proposal
from qofab.ordering._rounds import Rounds
from qofab.storage import Store
from qofab.vbc._host import HostEngine
from qofab.vbc._log import Log
from qofab.vbc._protocols import make_engine

__all__ = ["Replica"]


class Replica:
    """Takes the events of `qofab.events` and returns effects, which the host acts on in order.

    `validate(payload)` must be deterministic and the same on every node. A payload for which it
    returns false, or raises, is never delivered.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store,
        validate: Callable[[bytes], bool] | None = None,
        *,
        settings: Settings | None = None,
    ) -> None:
        self._context = Context(cluster, key, store, settings)
        self._channel = Channel(self._context, validate)
        self._log = Log(self._context, partial(is_valid_proposal, cluster), make_engine)
        self._ledger = Ledger(self._context, self._channel, self._log)
        self._rounds = Rounds(self._context, self._channel, self._log, self._ledger)

    def handle(self, event: Event) -> list[Effect]:
        return self.handle_all([event])

    def handle_all(self, events: Iterable[Event]) -> list[Effect]:
        """Handle events that are ready together. That costs less than one call for each."""
        context, events = self._context, list(events)
        decisions = [event for event in events if isinstance(event, Decide)]
        host = self._host_engine(decisions) if decisions else None
        context.begin(events, (Submit, Decide))
        for event in events:
            if isinstance(event, Submit):
                self._channel.submit(event.payloads)
            elif isinstance(event, Decide) and host and not context.halted:
                host.decide(event.round, event.value)
            else:
                context.dispatch(event)
        while context.running:
            self._log.advance()
            self._ledger.advance()
            self._channel.advance()
            if not self._rounds.advance():
                break
        # To lose what frames alone have brought is to have lost the frames. A tick stores it.
        return context.drain(may_hold={*map(type, events)} == {Received})

    def room(self) -> int:
        """How many more payloads this node would take now, if their bytes fit its share too."""
        return self._channel.sender.room()[0]

    def statistics(self) -> Statistics:
        context, log = self._context, self._log
        peers = [
            PeerStatistics(
                node=peer,
                lag=log.lag(peer),
                frames_sent=context.sent[peer].frames,
                frames_received=context.received[peer].frames,
                bytes_sent=context.sent[peer].size,
                bytes_received=context.received[peer].size,
                faults=context.faults[peer],
            )
            for peer in context.peers
        ]
        return Statistics(
            height=self._ledger.height,
            round=log.round,
            view=log.engine.view,
            leader=log.engine.leader,
            pending=len(self._channel.sender.listed),
            pending_bytes=self._channel.pool.size,
            open_set=self._ledger.open_set,
            peers=tuple(peers),
        )

    def _host_engine(self, decisions: list[Decide]) -> HostEngine:
        if not isinstance(self._log.engine, HostEngine):
            raise UsageError('only a cluster with consensus "host" takes Decide')
        for each in decisions:
            if type(each.value) is not bytes or not self._log.valid(each.round, each.value):
                raise UsageError(
                    f"the host's consensus decided a value for round {each.round!r} "
                    "that fails the validity predicate"
                )
        return self._log.engine
