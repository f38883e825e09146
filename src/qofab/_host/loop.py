"""Feed the replica whatever is ready, store what it asks, then act on the rest."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

import trio

from qofab._base.limits import FRAMES_A_TURN
from qofab._base.queue import FrameQueue
from qofab._host.history import History
from qofab._host.submissions import Submissions
from qofab._host.timers import Timers
from qofab._host.watch import Watch
from qofab.cluster import Cluster
from qofab.errors import HaltedError
from qofab.events import (
    Decide,
    Deliver,
    Effect,
    Event,
    Fault,
    Halt,
    Listed,
    Persist,
    Propose,
    Received,
    Refused,
    Send,
    SetTimer,
    Start,
    Submit,
)
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica
from qofab.transports import Transport
from qofab.transports._network import NetworkTransport
from qofab.transports._sleeper import Sleeper
from qofab.vbc import HostConsensus

_SHUNNING = 10
"""A faulty peer is not heard for this many times as long as the turn that exposed it took."""


class Loop:
    """All that arrives during one write shares the next, so commits group by themselves."""

    def __init__(
        self,
        cluster: Cluster,
        me: int,
        replica: Replica,
        transport: Transport,
        history: History,
        consensus: HostConsensus | None,
        on_list: Callable[[tuple[bytes, ...]], object] | None,
    ) -> None:
        self.cluster = cluster
        self.replica = replica
        self.history = history
        self.submissions = Submissions(cluster.limits.pending_payloads)
        self.watch = Watch(cluster, me)
        self._transport = transport
        self._burst = transport._burst if isinstance(transport, NetworkTransport) else nullcontext()
        self._consensus = consensus
        self._on_list = on_list
        self._inbox = {
            peer: FrameQueue(cluster.max_frame) for peer in range(cluster.n) if peer != me
        }
        self._shunned_until: dict[int, float] = {}
        self._decisions: list[Decide] = []
        self._idle = Sleeper()
        self.wake = self._idle.wake
        self.timers = Timers(self.wake)
        self._token = trio.lowlevel.current_trio_token()

    def receive(self, sender: int, frame: bytes) -> None:
        if sender in self._inbox and not self._is_shunned(sender):
            self._inbox[sender].put(frame)
            self.wake()

    async def run(self, *, task_status: trio.TaskStatus[None]) -> None:
        try:
            await self._turn([Start()])
            self.history.height = self.replica.statistics().height
            task_status.started()
            while True:
                await self._wait()
                if events := self._ready_events():
                    await self._turn(events)
        finally:
            self.history.close()
            self.submissions.release_all()

    def _is_shunned(self, peer: int) -> bool:
        return peer in self._shunned_until and trio.current_time() < self._shunned_until[peer]

    async def _wait(self) -> None:
        if any(self._inbox.values()) or self._decisions or self.timers.fired or self._room_to_use():
            await trio.lowlevel.checkpoint()
        else:
            await self._idle.sleep()

    def _room_to_use(self) -> int:
        room = self.replica.room() if self.submissions else 0
        return room if self.submissions.could_use(room) else 0

    def _ready_events(self) -> list[Event]:
        events: list[Event] = [*self._decisions]
        self._decisions = []
        if room := self._room_to_use():
            events.append(Submit(self.submissions.take(room)))
        for peer, queue in self._inbox.items():
            if queue:
                events += [Received(peer, frame) for frame in queue.take(FRAMES_A_TURN)]
        events += self.timers.fired.values()
        self.timers.fired.clear()
        return events

    async def _turn(self, events: list[Event]) -> None:
        if self.history.lock is None:
            await self._handle(events)
        else:
            async with self.history.lock:
                await self._handle(events)

    async def _handle(self, events: list[Event]) -> None:
        began = trio.current_time()
        effects = self.replica.handle_all(events)
        took = trio.current_time() - began
        if effects and isinstance(effects[0], Persist):  # A call has at most one, and it is first.
            await self.history.write(effects[0])
        with self._burst:
            self._act(effects, shun_until=began + _SHUNNING * took)

    def _act(self, effects: list[Effect], shun_until: float) -> None:
        refusals = []
        for effect in effects:
            match effect:
                case Send():
                    for peer in effect.to:
                        self._transport.send(peer, effect.frame)
                case SetTimer():
                    self.timers.set(effect)
                case Deliver():
                    self.history.publish(effect)
                case Listed() if self._on_list:
                    self._on_list(effect.ids)
                case Refused():
                    refusals.append(effect)
                case Fault():
                    self._shunned_until[effect.node] = shun_until
                    self.watch.fault(effect)
                case Propose() if self._consensus:
                    valid = partial(is_valid_proposal, self.cluster, effect.round)
                    decide = partial(self._decide_soon, effect.round)
                    self._consensus.propose(effect.round, effect.value, valid, decide)
                case Halt():
                    raise HaltedError(effect.reason)
        self.submissions.settle(refusals, self.replica.room)

    def _decide_soon(self, round: int, value: bytes) -> None:
        """The host may call this from any thread, also after the node has closed."""
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._decide, Decide(round, value))

    def _decide(self, decision: Decide) -> None:
        self._decisions.append(decision)
        self.wake()
