"""One simulated process: a replica, its store and its timers."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from itertools import count

from qofab._base.limits import MAX_ITEMS, QUEUED_FRAMES
from qofab.events import (
    Effect,
    Event,
    Persist,
    Received,
    Refused,
    SetTimer,
    Start,
    Submit,
    TimerFired,
)
from qofab.replica import Replica
from qofab.storage import Store
from qofab.testing._clock import Clock


class Host:
    """Like a real driver, it keeps payloads that find the node full and submits them later.

    `stored(payloads, effects)` is called once a call's `Persist` is written, with the payloads
    that the call took. `act(effect)` is called for each effect that reaches beyond the process.
    """

    def __init__(
        self,
        clock: Clock,
        store: Store,
        make_replica: Callable[[Store], Replica],
        turn: float,
        stored: Callable[[list[bytes], list[Effect]], None],
        act: Callable[[Effect], None],
    ) -> None:
        self.store = store
        self.replica = make_replica(store)
        self._share = self.replica.room()
        self.waiting: list[bytes] = []
        self.up = True
        self.paused = False
        self.effects_to_live: int | None = None
        self._clock = clock
        self._make_replica = make_replica
        self._turn = turn
        self._stored = stored
        self._act = act
        self._inbox: deque[Event] = deque()
        self._backlog: Counter[int] = Counter()
        self._timers: dict[Hashable, int] = {}
        self._serial = count()
        self._scheduled = False
        self._too_little_room = 0
        self.feed(Start())

    def submit(self, payloads: Sequence[bytes]) -> None:
        self.waiting += payloads
        self._schedule()

    def receive(self, sender: int, frame: bytes) -> None:
        if self.paused:
            self._backlog[sender] += 1
            if self._backlog[sender] > QUEUED_FRAMES:
                return
        self.feed(Received(sender, frame))

    def feed(self, event: Event) -> None:
        if self.up:
            self._inbox.append(event)
            self._schedule()

    def resume(self) -> None:
        self.paused = False
        self._backlog.clear()
        self._schedule()

    def crash(self) -> None:
        self.up, self.effects_to_live, self._too_little_room = False, None, 0
        self._inbox.clear()
        self._timers.clear()

    def restart(self) -> None:
        self.crash()
        self.up, self.replica = True, self._make_replica(self.store)
        self.feed(Start())
        self.resume()

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._clock.after(self._turn, self._run)

    def _run(self) -> None:
        self._scheduled = False
        if not self.up or self.paused:
            return
        events = list(self._inbox)
        self._inbox.clear()
        offered = self.waiting[: min(self._usable_room(), MAX_ITEMS)]
        if offered:
            events.insert(1 if events and isinstance(events[0], Start) else 0, Submit(offered))
        effects = self.replica.handle_all(events)
        if self.effects_to_live == 0:
            self.crash()
            return
        if effects and isinstance(effects[0], Persist):
            self.store.write(effects[0])
        self._stored(self._settle(offered, effects) if offered else [], effects)
        for effect in effects:
            self._perform(effect)
            if self.effects_to_live is not None:
                self.effects_to_live -= 1
            if self.effects_to_live == 0:
                self.crash()
            if not self.up:
                return
        if self._usable_room():
            self._schedule()

    def _usable_room(self) -> int:
        room = self.replica.room() if self.waiting else 0
        return room if room > self._too_little_room else 0

    def _settle(self, offered: list[bytes], effects: list[Effect]) -> list[bytes]:
        refusals = [effect for effect in effects if isinstance(effect, Refused)]
        reasons = {payload: each.reason for each in refusals for payload in each.payloads}
        again = [payload for payload in offered if reasons.get(payload) == "full"]
        self.waiting[: len(offered)] = again
        self._too_little_room = min(self.replica.room(), self._share - 1) if again else 0
        return [payload for payload in offered if payload not in reasons]

    def _perform(self, effect: Effect) -> None:
        if isinstance(effect, SetTimer):
            serial = self._timers[effect.timer] = next(self._serial)
            self._clock.after(effect.delay, self._fire, effect.timer, serial)
        elif not isinstance(effect, Persist):
            self._act(effect)

    def _fire(self, timer: Hashable, serial: int) -> None:
        if self._timers.get(timer) == serial:
            del self._timers[timer]
            self.feed(TimerFired(timer))
