"""The contract of a part, and the router that runs a machine's parts."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from qofab._base.limits import EARLY_FRAME_BYTES, EARLY_FRAMES
from qofab._kernel.epoch import Epoch
from qofab._kernel.links import Link, Probe
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.timers import TICK
from qofab._kernel.wire import BadFrameError, read_header, read_message
from qofab.events import Received, Refused, Start, Submit, TimerFired

Outputs: TypeAlias = Iterable[object] | None


class _AnyPart:
    """Owns its state, and acts on the world through an outbox.

    Its methods may return or yield `outputs`. The router hands each one, before it asks for the
    next, to the parts that name its type in `inputs`.
    """

    messages: tuple[type, ...] = ()
    """The kinds of frame that go to `receive`."""
    inputs: tuple[type, ...] = ()
    """The host's events, and the other parts' outputs, that go to `take`."""
    wakeful = False
    """If true, `advance` runs in every call, even one that brings this part nothing."""

    def load(self) -> Outputs:
        """Read the stored state. No output is handed on until every part has done so."""

    def receive(self, sender: int, message: Any) -> Outputs:
        """Note a peer's message. Nothing in it may make this raise."""

    def take(self, input: Any) -> Outputs:
        """Note an input."""

    def advance(self) -> Outputs:
        """Do all that the messages, the inputs and the expired timers so far allow."""

    def resend(self) -> bool:
        """On each tick: send again what has gone unanswered, and say if more ticks are needed.

        The outbox leaves out the peers to which an earlier copy is still under way.
        """
        return False


class Part(_AnyPart):
    """A part of one epoch. It hears only that epoch's members, and names them by their numbers."""

    def __init__(self, epoch: Epoch, outbox: Outbox) -> None:
        self._epoch = epoch
        self._outbox = outbox


class LastingPart(_AnyPart):
    """A part that outlives epochs. It hears every linked peer, and names it by its link number.

    It advances only when the epoch's parts have nothing left to do, so it may end the epoch then.
    """

    def __init__(self, peers: PeerLinks) -> None:
        self._peers = peers
        self._journal = peers.journal


_LASTING = 100
"""The place of the first lasting part. Those of the epoch come before it."""


class Router:
    """A step hands its events to the parts. Then they advance in turn, until none has new input."""

    def __init__(self, peers: PeerLinks, lasting: Sequence[LastingPart]) -> None:
        self._peers, peers.wake = peers, self._wake
        self._lasting: dict[int, _AnyPart] = dict(enumerate(lasting, _LASTING))
        self._lasting_kinds = {kind for part in lasting for kind in part.messages}
        self._due: set[int] = set()
        self._early: dict[int, deque[bytes]] = {}
        """By link number, the frames of an epoch that this node may be about to begin."""
        self.started = False
        self._arrange(())

    def begin_epoch(self, outbox: Outbox, parts: Sequence[Part]) -> None:
        self._peers.running = outbox
        self._arrange(parts)
        if self.started:
            self._load(parts)
            early, self._early = self._early, {}
            for sender, frames in early.items():
                for frame in frames if sender in self._peers.links else ():
                    self._receive(self._peers.links[sender], frame)

    def end_epoch(self) -> None:
        for link in self._peers.links.values():
            link.expected.clear()
        self._peers.running = None
        self._peers.timers.end_epoch()
        self._arrange(())
        self._due.intersection_update(self._parts)

    def step(self, events: Iterable[object]) -> None:
        peers, due = self._peers, self._due
        due.update(self._wakeful)
        for event in events:
            if not isinstance(event, Received):
                self._dispatch(event)
            elif (link := peers.links.get(event.sender)) and not peers.halted:
                link.received.count(len(event.frame))
                self._receive(link, event.frame)
        while due and self.started and not peers.halted:
            due.remove(place := min(due))
            if outputs := self._parts[place].advance():
                self._route(outputs)

    def _arrange(self, parts: Sequence[Part]) -> None:
        self._of_the_epoch = range(len(parts))
        self._parts: dict[int, _AnyPart] = {**dict(enumerate(parts)), **self._lasting}
        self._wakeful = [place for place, part in self._parts.items() if part.wakeful]
        self._receivers: dict[type, list[int]] = {}
        self._takers: dict[type, list[int]] = {}
        for place, part in self._parts.items():
            for kind in part.messages:
                self._receivers.setdefault(kind, []).append(place)
            for kind in part.inputs:
                self._takers.setdefault(kind, []).append(place)

    def _wake(self) -> None:
        self._due.update(self._parts)

    def _load(self, parts: Iterable[_AnyPart]) -> None:
        self._wake()
        self._route([output for part in parts for output in part.load() or ()])

    def _dispatch(self, event: object) -> None:
        timers = self._peers.timers
        if isinstance(event, Start):
            self.started = True
            self._load(self._parts.values())
        elif self._peers.halted:
            if isinstance(event, Submit) and event.payloads:
                self._peers.emit(Refused(tuple(event.payloads), "halted"))
        elif not isinstance(event, TimerFired):
            self._due.update(self._of_the_epoch)
            self._route([event], next(filter(self._takers.__contains__, type(event).__mro__), None))
        elif isinstance(event.timer, str):
            timers.fire(event.timer)
            self._due.update(self._parts if event.timer in timers.lasting else self._of_the_epoch)
            if event.timer == TICK:
                self._tick()

    def _route(self, outputs: Iterable[object], kind: type | None = None) -> None:
        for output in outputs:
            for place in self._takers.get(kind or type(output), ()):
                self._due.add(place)
                if answers := self._parts[place].take(output):
                    self._route(answers)

    def _receive(self, link: Link, frame: bytes) -> None:
        peers, running, sender = self._peers, self._peers.running, link.number
        try:
            epoch, stamp, kind = read_header(peers.cluster, frame)
            peers.stamps.hear(link.key, stamp)
            if kind is Probe:
                self._on_probe(link, read_message(kind, frame, peers.max_frame))
                return
            if kind in self._lasting_kinds:
                message = read_message(kind, frame, peers.max_frame)
            elif running and epoch == running.cluster.epoch and sender in running.members:
                message = read_message(kind, frame, running.cluster.max_frame)
                sender = running.members[sender]
            else:
                self._out_of_step(link, epoch, frame)
                return
        except BadFrameError as error:
            peers.blame(sender, error.args[0])
            return
        for place in self._receivers.get(kind, ()):
            self._due.add(place)
            if outputs := self._parts[place].receive(sender, message):
                self._route(outputs)

    def _on_probe(self, link: Link, probe: Probe) -> None:
        if probe.is_answer or not link.measured:  # Any part may be waiting for room on this link.
            self._due.update(self._of_the_epoch or self._lasting)
        self._peers.on_probe(link, probe)

    def _out_of_step(self, link: Link, epoch: int, frame: bytes) -> None:
        """The frame is of an epoch that does not run here, so one of the two has to catch up."""
        link.is_out_of_step = True
        self._peers.timers.need_tick()
        if epoch >= self._peers.cluster.epoch and len(frame) <= EARLY_FRAME_BYTES:
            self._early.setdefault(link.number, deque(maxlen=EARLY_FRAMES)).append(frame)

    def _tick(self) -> None:
        peers = self._peers
        peers.timers.begin_tick()
        for link in peers.links.values():
            link.tick()
        peers.resending = True
        busy = [part.resend() for part in self._parts.values()]
        peers.resending = False
        if any(busy):
            peers.timers.tick_again()
