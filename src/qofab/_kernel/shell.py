"""The shell around a router: it refuses a host's misuse, and gives the parts the time."""

import math
from collections.abc import Sequence
from typing import Any

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.migration import open_store
from qofab._kernel.misuse import check_payloads
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.owner import claim
from qofab._kernel.router import LastingPart, Part, Router
from qofab.errors import UsageError
from qofab.events import Received, Start, Submit, TimerFired


class Calls:
    """Each call of a machine lies between `begin` and `end`. Misuse raises before any change.

    A host that passes no time, as a unit test may, gets a virtual clock. That moves only when a
    timer fires, to the moment for which the timer was set. No part can tell the difference.
    """

    def __init__(self, peers: PeerLinks, events: tuple[type, ...]) -> None:
        """`events` are those that the host may feed beside `Start`, `Received` and `TimerFired`."""
        self._peers = peers
        self._events = events
        self._started = self._in_call = self._has_clock = False

    def begin(self, events: Sequence[object], now: float | None) -> None:
        if self._in_call:
            raise UsageError(
                "an earlier call has not finished or has raised, so this machine's state is not "
                "to be trusted: make a new one on the same store"
            )
        if self._started and not self._peers.journal.is_written():
            raise UsageError(
                "the store does not end with this machine's last Persist: pass every Persist to "
                "store.write before the next call, and give each machine a store of its own"
            )
        self._check_events(events)
        self._peers.timers.now = self._time(events, now)
        self._in_call, self._started = True, self._started or bool(events)

    def end(self) -> None:
        self._in_call = False

    def _check_events(self, events: Sequence[object]) -> None:
        started = self._started
        for event in events:
            if isinstance(event, Received):
                if type(sender := event.sender) is not int or sender not in self._peers.senders:
                    raise UsageError(
                        f"the sender must be the number of another member, not {sender!r}"
                    )
                if type(event.frame) is not bytes:
                    raise UsageError(f"a frame must be bytes, not {type(event.frame).__name__}")
            elif isinstance(event, Submit) and Submit in self._events:
                check_payloads(event.payloads)
            elif not isinstance(event, (Start, TimerFired, *self._events)):
                raise UsageError(f"this machine does not take {type(event).__name__} as an event")
            if isinstance(event, Start) == started:
                raise UsageError("Start() must be the first event, and must come only once")
            started = True

    def _time(self, events: Sequence[object], now: float | None) -> float:
        timers = self._peers.timers
        if self._started and (now is not None) != self._has_clock:
            raise UsageError("pass now= in every call of a machine, or in none")
        self._has_clock = now is not None
        if now is None:
            fired = [e.timer for e in events if isinstance(e, TimerFired)]
            return max(
                [timers.now, *(due for name, due in timers.running.items() if name in fired)]
            )
        if not (isinstance(now, (int, float)) and math.isfinite(now)):
            raise UsageError(f"now must be a number of seconds, not {now!r}")
        if self._started and now < timers.now:
            raise UsageError("now must not go back: take it from a monotonic clock")
        return now


class Shell:
    """A few parts as a machine of their own, with its own store and one epoch for life."""

    def __init__(self, name: str, epoch: Epoch, journal: Journal, events: tuple[type, ...]) -> None:
        open_store(journal, epoch.cluster, epoch.key, name)
        self._name, self._epoch = name, epoch
        self.peers = PeerLinks(epoch.cluster, epoch.key, epoch.settings, journal)
        self.outbox = Outbox(epoch, self.peers)
        self._calls = Calls(self.peers, events)

    def run(self, parts: Sequence[Part], lasting: Sequence[LastingPart] = ()) -> None:
        self._router = Router(self.peers, lasting)
        self._router.begin_epoch(self.outbox, parts)

    def handle(self, events: Sequence[object], now: float | None) -> list[Any]:
        journal = self.peers.journal
        self._calls.begin(events, now)
        if events and not self._router.started:
            claim(journal, self._epoch.cluster, self._epoch.key, self._name)
            journal.load()
            if reason := journal.get(keys.HALT, bytes):
                self.peers.halt(reason.decode())
        self._router.step(events)
        effects = self.peers.drain(may_hold=False)
        self._calls.end()
        return effects
