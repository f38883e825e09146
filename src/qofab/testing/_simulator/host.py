"""One simulated process: a runner on the virtual clock, its store, and the time that it needs."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from qofab._host.runner import HostCall, Runner
from qofab._host.submissions import Submissions
from qofab.cluster import Member
from qofab.errors import ConfigError
from qofab.events import (
    Decide,
    Deliver,
    Effect,
    Event,
    Fault,
    FetchSnapshot,
    Halt,
    Listed,
    Peers,
    Persist,
    Propose,
    Received,
    Refused,
    Send,
    Stranded,
    Submit,
)
from qofab.ordering._cuts import is_valid_proposal
from qofab.replica import Replica
from qofab.storage import MemoryStore, Store
from qofab.testing._simulator.applications import Execution
from qofab.testing._simulator.rules import SimulatedJudge

if TYPE_CHECKING:
    from qofab.testing._simulator.simulator import Simulator

Speed: TypeAlias = float | Callable[[int], float | None] | None

# Seconds at speed 1. They are round figures of the size that CPython needs on one core.
_TURN = 50e-6
_FRAME = 50e-6
_SIGNATURE = 65e-6
_PAYLOAD = 2e-6
_BYTE = 3e-9

_SIGNATURE_MARK = b"\xc4\x40"
"""How msgpack begins a string of 64 bytes. To count these spares decoding each frame again."""


class Processor:
    def __init__(self, speed: Speed, node: int) -> None:
        self._speed = speed(node) if callable(speed) else speed
        if self._speed is not None and not (
            isinstance(self._speed, int | float) and self._speed > 0
        ):
            raise ConfigError(f"cpu must be a positive speed, or None, not {self._speed!r}")
        self._work = 0.0
        self.blocked = 0.0
        """Seconds spent in the host's callbacks in this turn, whatever the speed."""

    def meter(self, replica: Replica) -> None:
        """From now on, count the work of the replica's calls."""
        handle_all = replica.handle_all

        def metered(events: Iterable[Event], **times: Any) -> list[Effect]:
            events = list(events)
            effects = handle_all(events, **times)
            self._work += _TURN + sum(map(_cost, events)) + sum(map(_cost, effects))
            return effects

        if self._speed:
            replica.handle_all = metered  # type: ignore[method-assign]

    def time_used(self) -> float:
        """Since this was last asked."""
        used = self.blocked + (self._work / self._speed if self._speed else 0.0)
        self._work = self.blocked = 0.0
        return used


def _cost(item: Event | Effect) -> float:
    match item:
        case Received(frame=frame):
            return _FRAME + _BYTE * len(frame) + _SIGNATURE * frame.count(_SIGNATURE_MARK)
        case Send(to=to, frame=frame):
            return _FRAME + _BYTE * len(frame) * len(to)
        case Submit(payloads=payloads) | Deliver(payloads=payloads):
            return _PAYLOAD * len(payloads) + _BYTE * sum(map(len, payloads))
        case Listed(ids=ids):
            return _PAYLOAD * len(ids)
    return 0.0


class Host:
    """Its clients outlive a crash, and submit again what the node had not stored.

    The simulator's numbers are used outside this class, and link numbers inside.
    """

    def __init__(self, simulator: "Simulator", node: int, store: Store, *, probation: bool) -> None:
        self.simulator, self.node, self.store = simulator, node, store
        self._clock, self._referee = simulator._clock, simulator._referee
        self._probation = probation
        self.processor = Processor(simulator._cpu, node)
        self.submissions = Submissions()
        self.execution: Execution | None = None
        self.effects_to_live: int | None = None
        self._alarm = math.inf
        self._turn_is_planned = False
        self._start()

    @property
    def replica(self) -> Replica:
        return self.runner.replica

    @property
    def is_changing(self) -> bool:
        return bool(self.runner.requests) or self.replica._standing != "member"

    def submit(self, payloads: Sequence[bytes]) -> None:
        if payloads:
            self.submissions.add(payloads)
        self.plan()

    def receive(self, sender: int, frame: bytes) -> None:
        if self.up and sender in self._nodes:
            self.runner.receive(self._nodes.index(sender), frame)
            self.plan()

    def feed(self, event: Event) -> None:
        self.runner.feed(event)
        self.plan()

    def request(self, request: HostCall) -> None:
        self.runner.requests.append(request)
        self.plan()

    def resume(self) -> None:
        self.paused = False
        self._go_on()

    def crash(self) -> None:
        self.up, self.effects_to_live = False, None
        self.simulator.network._lose_queues(self.node)
        self._referee.order.votes.crashed(self.node)

    def restart(self) -> None:
        self._start()
        self.start_application()

    def start_application(self) -> None:
        if self.execution:
            self.execution.stop()
        if make := self.simulator._make_application:
            self.execution = Execution(make(self.node), self)

    def _start(self) -> None:
        (cluster, key), settings = self.simulator._files[self.node], self.simulator._settings
        self.up, self.paused = True, False
        self.submissions.withdraw_offer()
        judge = SimulatedJudge(self)
        replica = Replica(
            cluster, key, self.store, judge, settings=settings, probation=self._probation
        )
        clocks = lambda: self._clock.now, self._read_wall_clock
        self.runner = Runner(cluster, cluster.index(key), replica, judge, self.submissions, *clocks)
        self._link(self.runner.members)
        self.processor.meter(replica)
        self.plan()

    def _read_wall_clock(self) -> float:
        reading = self.simulator._wall_clock(self.node, self._clock.now)
        self._referee.blocks.wall_clocks[self.node] = reading
        return reading

    def _link(self, members: Sequence[Member | None]) -> None:
        self._nodes = [self._referee.timeline.node_of(each) if each else -1 for each in members]
        self._is_renumbered = self._nodes != list(range(len(members)))

    def _renumbered(self, effect: Effect) -> Effect:
        if isinstance(effect, Peers):
            self._link(effect.members)
        elif self._is_renumbered and isinstance(effect, Send):
            nodes = [self._nodes[link] for link in effect.to]
            return Send(tuple([node for node in nodes if node >= 0]), effect.frame)
        return effect

    def plan(self) -> None:
        if self._turn_is_planned or self.paused or not self.up:
            return
        if (due := self.runner.next_turn()) <= self._clock.now:
            self._turn_is_planned = True
            self._clock.after(self.simulator._turn, self._run)
        elif due < self._alarm:
            self._alarm = due
            self._clock.at(due, self._ring, due)

    def _ring(self, alarm: float) -> None:
        if alarm == self._alarm:
            self._alarm = math.inf
            self.plan()

    def _run(self) -> None:
        self._turn_is_planned = False
        if not self.up or self.paused:
            return
        effects = self.runner.begin()
        if busy := self.processor.time_used():
            self._turn_is_planned = True
            self._clock.after(busy, self._end_busy_turn, self.runner, effects)
        else:
            self._finish(effects)

    def _end_busy_turn(self, runner: Runner, effects: list[Effect]) -> None:
        self._turn_is_planned = False
        if self.up and runner is self.runner:
            self._finish(effects)
        else:
            self.plan()

    def _finish(self, effects: list[Effect]) -> None:
        if self.effects_to_live == 0:
            self.crash()
            return
        if effects and isinstance(effects[0], Persist):
            self.store.write(effects[0])
        refused = {p for each in effects if isinstance(each, Refused) for p in each.payloads}
        self._stored([p for p in self.submissions.offered() if p not in refused], effects)
        self.runner.finish(effects)
        for effect in effects:
            self._act(self._renumbered(effect))
            if self.execution:
                self.execution.act(effect)
            if self.effects_to_live is not None:
                self.effects_to_live -= 1
            if self.effects_to_live == 0:
                self.crash()
            if not self.up:
                return
        self._go_on()

    def _go_on(self) -> None:
        if self.execution:
            self.execution.step()
        self.plan()

    def _stored(self, taken: list[bytes], effects: list[Effect]) -> None:
        """A turn's `Persist` is written, and the turn took these payloads."""

    def _act(self, effect: Effect) -> None:
        if isinstance(effect, Send):
            for to in effect.to:
                self._send(to, effect.frame)
        elif isinstance(effect, Propose):
            round = effect.round
            valid = partial(is_valid_proposal, self.replica.cluster, round)
            self.simulator._consensus[self.node].propose(
                round, effect.value, valid, lambda value: self.feed(Decide(round, value))
            )

    def _send(self, to: int, frame: bytes) -> None:
        self.simulator.network._carry(self.node, to, frame)


class CorrectHost(Host):
    """The referee sees all that it does."""

    def restart(self) -> None:
        self._probation = True
        super().restart()

    def _stored(self, taken: list[bytes], effects: list[Effect]) -> None:
        self._referee.stored(self.node, taken, effects)

    def _act(self, effect: Effect) -> None:
        self._referee.acted(self.node, effect)
        self.simulator._observe(self.node, effect)
        super()._act(effect)
        self._referee.applications.act(self, effect)


class FaultyHost(Host):
    """An adversary gets its frames. Its replica goes on when it meets signatures not its own."""

    def __init__(self, simulator: "Simulator", node: int, send: Callable[[int, bytes], None]):
        super().__init__(simulator, node, MemoryStore(), probation=False)
        self._give_to_adversary = send
        if parts := self.replica._parts:
            parts.outbox.halt_if_signer = lambda signers, what: False  # type: ignore[method-assign]

    def _act(self, effect: Effect) -> None:
        super()._act(effect)
        self._referee.applications.act(self, effect)

    def _send(self, to: int, frame: bytes) -> None:
        self._give_to_adversary(to, frame)


class StaleHost(Host):
    """Runs on an older or empty store by mistake, while the node's true host is down.

    Once its probation is over, its frames are checked but not carried. Otherwise the true store
    would be the stale one when it comes back.
    """

    def __init__(self, simulator: "Simulator", node: int, store: Store) -> None:
        super().__init__(simulator, node, store, probation=True)
        self._stale_start = self._referee.order.votes.start_stale(node)
        self.submit([b"given to a stale store"])

    def crash(self) -> None:
        del self.simulator._stale[self.node], self._referee.order.votes.stale[self.node]
        super().crash()

    def _stored(self, taken: list[bytes], effects: list[Effect]) -> None:
        self._stale_start.on_probation &= self.replica.statistics().on_probation

    def _act(self, effect: Effect) -> None:
        # The checkers cannot follow it into an epoch that no true store has reached.
        is_ahead = self.replica.cluster.epoch >= len(self._referee.timeline.clusters)
        if isinstance(effect, Halt) or is_ahead:
            self.crash()
        elif isinstance(effect, Stranded) and effect.floor:
            self.feed(FetchSnapshot())
        elif isinstance(effect, Send | Fault):
            self._referee.order.acted(self.node, effect)
            if self._stale_start.on_probation and not self.replica.has_left:
                super()._act(effect)
