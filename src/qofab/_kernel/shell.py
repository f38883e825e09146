"""The contract of a part, the router that runs a list of parts, and the shell of a lone machine."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias

from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.migration import open_store
from qofab._kernel.misuse import check_events, check_time
from qofab._kernel.outbox import Outbox
from qofab._kernel.owner import claim
from qofab._kernel.timers import TICK, Timers
from qofab._kernel.wire import BadFrameError, Probe, from_frame
from qofab.errors import UsageError
from qofab.events import Received, Refused, Start, Submit, TimerFired

Outputs: TypeAlias = Iterable[object] | None


class Part:
    """Owns its state, acts on the world through the outbox, and knows no other part.

    Its methods may return or yield `outputs`. The shell hands each one, before it asks for the
    next, to the parts that name its type in `inputs`.
    """

    messages: tuple[type, ...] = ()
    """The kinds of frame that go to `receive`."""
    inputs: tuple[type, ...] = ()
    """The host's events, and the other parts' outputs, that go to `take`."""
    sleeps = False
    """If true, `advance` is skipped when a call brings only other parts' frames, and no input.

    That saves time. It is wrong for a part that may have to repeat an unanswered request.
    """

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._epoch = epoch
        self._outbox = outbox

    def load(self) -> Outputs:
        """Read the stored state. No output is handed on until every part has done so."""

    def receive(self, sender: int, message: Any) -> Outputs:
        """Note a peer's message. Nothing in it may make this raise."""

    def take(self, input: Any) -> Outputs:
        """Note an input, or answer it."""

    def advance(self) -> Outputs:
        """Do all that the messages, the inputs and the expired timers so far allow."""

    def resend(self) -> bool:
        """On each tick: send again what has gone unanswered, and say if more ticks are needed.

        The outbox leaves out the peers to which an earlier copy is still under way.
        """
        return False


class Router:
    """A step hands its events to the parts. Then they advance in turn, until none has new input."""

    def __init__(
        self, epoch: Epoch, outbox: Outbox, parts: Sequence[Part], events: tuple[type, ...]
    ) -> None:
        """`events` are those that the host may feed beside `Start`, `Received` and `TimerFired`."""
        self._epoch = epoch
        self._outbox = outbox
        self._parts = parts
        self._events = events
        self._receivers = {
            kind: place for place, part in enumerate(parts) for kind in part.messages
        }
        self._takers = {
            kind: [place for place, taker in enumerate(parts) if kind in taker.inputs]
            for part in parts
            for kind in part.inputs
        }
        self._everyone = range(len(parts))
        self._wakeful = [place for place, part in enumerate(parts) if not part.sleeps]
        self._due: set[int] = set()
        self._started = False

    def step(self, events: Sequence[object], now: float | None) -> None:
        outbox = self._outbox
        if now is not None:
            outbox.timers.now, outbox.timers.exact = now, True
        due = self._due = set(self._wakeful)
        for event in events:
            if not isinstance(event, Received):
                due.update(self._everyone)
                self._dispatch(event)
            elif not outbox.halted:
                self._receive(event.sender, event.frame)
        while due and self._started and not outbox.halted:
            due.remove(place := min(due))
            if outputs := self._parts[place].advance():
                self._route(outputs)

    def _dispatch(self, event: object) -> None:
        if isinstance(event, Start):
            self._start()
        elif self._outbox.halted:
            if isinstance(event, Submit) and event.payloads:
                self._outbox.emit(Refused(tuple(event.payloads), "halted"))
        elif not isinstance(event, TimerFired):
            self._route([event], next(kind for kind in self._events if isinstance(event, kind)))
        elif isinstance(event.timer, str):
            self._outbox.timers.fire(event.timer)
            if event.timer == TICK:
                self._tick()

    def _route(self, outputs: Iterable[object], kind: type | None = None) -> None:
        for output in outputs:
            for place in self._takers.get(kind or type(output), ()):
                self._due.add(place)
                if answers := self._parts[place].take(output):
                    self._route(answers)

    def _start(self) -> None:
        outbox = self._outbox
        outbox.on_probation = bool(outbox.journal.get(keys.PROBATION, bool))
        self._started = True
        self._route([output for part in self._parts for output in part.load() or ()])
        if reason := outbox.journal.get(keys.HALT, bytes):
            outbox.halt(reason.decode())

    def _receive(self, sender: int, frame: bytes) -> None:
        link = self._outbox.links[sender]
        link.received.count(frame)
        try:
            message = from_frame(self._epoch.cluster, frame)
        except BadFrameError as error:
            self._outbox.blame(sender, error.args[0])
            return
        if (place := self._receivers.get(type(message))) is not None:
            self._due.add(place)
            if outputs := self._parts[place].receive(sender, message):
                self._route(outputs)
        elif isinstance(message, Probe):
            if message.is_answer or not link.measured:
                self._due.update(self._everyone)  # Any part may be waiting for room on this link.
            self._outbox.on_probe(sender, message)
        else:
            link.unknown_frames += 1

    def _tick(self) -> None:
        self._outbox.timers.begin_tick()
        for link in self._outbox.links.values():
            link.tick()
        self._outbox.resending = True
        busy = [part.resend() for part in self._parts]
        self._outbox.resending = False
        if any(busy):
            self._outbox.timers.tick_again()


class Calls:
    """Refuses a host's misuse of a machine before anything has changed."""

    def __init__(self, journal: Journal, timers: Timers, events: tuple[type, ...]) -> None:
        self._journal = journal
        self._timers = timers
        self._events = events
        self._started = self._in_call = False

    def begin(self, events: Sequence[object], peers: Collection[int], now: float | None) -> None:
        if self._in_call:
            raise UsageError(
                "an earlier call has not finished or has raised, so this machine's state is not "
                "to be trusted: make a new one on the same store"
            )
        if self._started and not self._journal.is_written():
            raise UsageError(
                "the store does not end with this machine's last Persist: pass every Persist to "
                "store.write before the next call, and give each machine a store of its own"
            )
        check_events(events, self._events, peers, started=self._started)
        check_time(now, self._timers, started=self._started)
        self._in_call, self._started = True, self._started or bool(events)
        if now is not None:
            self._timers.now, self._timers.exact = now, True

    def end(self) -> None:
        self._in_call = False


class Shell(Router):
    """A router as a whole machine, with a store of its own and one epoch for life."""

    def __init__(
        self,
        name: str,
        epoch: Epoch,
        outbox: Outbox,
        parts: Sequence[Part],
        events: tuple[type, ...],
    ) -> None:
        open_store(outbox.journal, epoch.cluster, epoch.key, name)
        super().__init__(epoch, outbox, parts, events)
        self._name = name
        self._calls = Calls(outbox.journal, outbox.timers, events)

    def handle(self, events: Sequence[object]) -> list[Any]:
        self._calls.begin(events, self._epoch.peers, now=None)
        self.step(events, now=None)
        effects = self._outbox.drain(may_hold=False)
        self._calls.end()
        return effects

    def _start(self) -> None:
        journal = self._outbox.journal
        claim(journal, self._epoch.cluster, self._epoch.key, self._name)
        journal.load()
        super()._start()
