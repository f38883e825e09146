"""One simulated process: a runner on the virtual clock, its store, and the time that it needs."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import attrs

from qofab._host.runner import HostCall, Runner
from qofab._host.submissions import Submissions
from qofab.cluster import Member
from qofab.errors import ConfigError
from qofab.events import (
    Deliver,
    Effect,
    Event,
    Listed,
    Peers,
    Persist,
    Received,
    Refused,
    Send,
    Submit,
)
from qofab.replica import Replica
from qofab.storage import Store
from qofab.testing._simulator.network import Clock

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


@attrs.define(slots=False)
class Host:
    """Its clients outlive a crash, and submit again what the node had not stored."""

    _clock: Clock
    store: Store
    _make_runner: Callable[[Submissions], Runner]
    _turn: float
    _stored: Callable[[list[bytes], list[Effect]], None]
    """Is called once a turn's `Persist` is written, with the payloads that the turn took."""
    _act: Callable[[Effect], None]
    """Is called for each of its effects."""
    _processor: Processor
    _on_crash: Callable[[], None]
    _node_of: Callable[[Member], int]
    """The simulator's numbers are used outside this class, and link numbers inside."""
    submissions: Submissions = attrs.Factory(Submissions)
    effects_to_live: int | None = None
    on_start: Callable[[], None] = lambda: None
    after_turn: Callable[[], None] = lambda: None
    _alarm: float = math.inf
    _turn_is_planned: bool = False

    def __attrs_post_init__(self) -> None:
        self.restart()

    @property
    def replica(self) -> Replica:
        return self._runner.replica

    @property
    def is_changing(self) -> bool:
        return bool(self._runner.requests) or self.replica._standing != "member"

    @property
    def runner(self) -> Runner:
        return self._runner

    def submit(self, payloads: Sequence[bytes]) -> None:
        if payloads:
            self.submissions.add(payloads)
        self.plan()

    def receive(self, sender: int, frame: bytes) -> None:
        if self.up and sender in self._nodes:
            self._runner.receive(self._nodes.index(sender), frame)
            self.plan()

    def feed(self, event: Event) -> None:
        self._runner.feed(event)
        self.plan()

    def request(self, request: HostCall) -> None:
        self._runner.requests.append(request)
        self.plan()

    def resume(self) -> None:
        self.paused = False
        self.after_turn()
        self.plan()

    def crash(self) -> None:
        self.up, self.effects_to_live, self.after_turn = False, None, lambda: None
        self._on_crash()

    def restart(self) -> None:
        self.up, self.effects_to_live = True, None
        self.submissions.withdraw_offer()
        self._runner = self._make_runner(self.submissions)
        self._link(self._runner.members)
        self._processor.meter(self.replica)
        self.resume()
        self.on_start()

    def _link(self, members: Sequence[Member | None]) -> None:
        self._nodes = [self._node_of(member) if member else -1 for member in members]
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
        if (due := self._runner.next_turn()) <= self._clock.now:
            self._turn_is_planned = True
            self._clock.after(self._turn, self._run)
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
        effects = self._runner.begin()
        if busy := self._processor.time_used():
            self._turn_is_planned = True
            self._clock.after(busy, self._end_busy_turn, self._runner, effects)
        else:
            self._finish(effects)

    def _end_busy_turn(self, runner: Runner, effects: list[Effect]) -> None:
        self._turn_is_planned = False
        if self.up and runner is self._runner:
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
        self._runner.finish(effects)
        for effect in effects:
            self._act(self._renumbered(effect))
            if self.effects_to_live is not None:
                self.effects_to_live -= 1
            if self.effects_to_live == 0:
                self.crash()
            if not self.up:
                return
        self.after_turn()
        self.plan()
