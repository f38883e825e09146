"""How far each node says it has come.

A node asks by sending its own position, and the peer answers with its own. It asks once a tick each
member that is not known to have as much, and whomever another part wants to hear from. Nodes that
are level say nothing. All positions are hints: a faulty peer may claim anything.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from operator import lt
from typing import NamedTuple

import attrs

from qofab._base import VERSION
from qofab._base.codec import Digest, Signature
from qofab._base.limits import NEWER_SNAPSHOTS
from qofab._kernel.epoch import Epoch
from qofab._kernel.outbox import Outbox, PeerLinks
from qofab._kernel.outputs import Agreed, Claimed, Finished, Lists, Resumed
from qofab._kernel.router import LastingPart
from qofab._kernel.wire import message
from qofab.events import CheckLevel, FaultKind, Level

_SILENT_TICKS = 8
_VERSION = re.compile(rb"[\w.+!-]{1,64}")


@attrs.frozen
class HeldSnapshot:
    height: int
    digest: Digest
    """Of the manifest."""
    signature: Signature | None
    """None from a node that is no member of the manifest's epoch."""


@attrs.frozen
class History:
    """What a node has of the chain."""

    known: int
    """How many epochs it knows of."""
    entered: int
    """The epoch before which it has all blocks."""
    floor: int = 1
    base: int = 0
    """The height of the snapshot that it offers, or 0."""
    snapshots: tuple[HeldSnapshot, ...] = ()


@message(16)
@attrs.frozen
class Position:
    history: History
    height: int = 0
    """Of the last block."""
    round: int = 0
    """The last that is decided."""
    clock: tuple[int, ...] = ()
    """The lengths of the lists in the entered epoch, if that is running."""
    question: int = 0
    """If not 0, the receiver answers with this number as `answer`, and with the `stamp`."""
    answer: int = 0
    stamp: bytes = b""
    """The latest that the sender has seen on the receiver's frames."""
    version: bytes = VERSION.encode()


class Heard(NamedTuple):
    link: int
    position: Position


class Positions(LastingPart):
    """Comes last among the parts, so that it sends one frame a peer for all that a call asks."""

    messages = (Position,)
    inputs = (Lists, Agreed, Resumed)
    wakeful = True

    def __init__(self, peers: PeerLinks, describe: Callable[[], Position] | None = None) -> None:
        """`describe` gives this node's history and height. A lone machine has one epoch."""
        super().__init__(peers)
        epoch = peers.cluster.epoch
        self._describe = describe or (lambda: Position(History(epoch + 1, epoch)))
        self._said: dict[int, Position] = {}
        self._to_tell: dict[int, int] = {}
        """For each link, the question that it has asked, or 0."""
        self._unanswered_since: dict[int, float] = {}
        self.round = 0
        self.clock: tuple[int, ...] = ()
        """This node's own last decided round, and the lengths of its lists."""
        self.question = 0

    @property
    def said(self) -> dict[int, Position]:
        """The latest position of each linked peer that has given one."""
        return {link: self._said[link] for link in self._peers.links if link in self._said}

    def of(self, link: int) -> Position | None:
        return self._said.get(link)

    def version_of(self, link: int) -> str | None:
        said = self._said.get(link)
        return said.version.decode() if said else None

    def live(self) -> dict[int, Position | None]:
        """The peers that answer, or have not been asked for long."""
        timers, waits = self._peers.timers, self._unanswered_since
        since = timers.now - _SILENT_TICKS * timers.tick
        return {p: self._said.get(p) for p in self._peers.links if waits.get(p, math.inf) > since}

    def tell(self, link: int) -> None:
        self._to_tell.setdefault(link, 0)

    def new_question(self) -> int:
        """Each life of a node numbers from elsewhere, so that no old answer passes for a new."""
        timers = self._peers.timers
        life = sha256(repr((self._journal.writes, timers.now, timers.unix_ms)).encode()).digest()
        self.question = (self.question or int.from_bytes(life[:6])) + 1
        return self.question

    def load(self) -> None:
        self.new_question()
        self._peers.ask_position(self._peers.links)

    def take(self, input: Lists | Agreed | Resumed) -> Iterable[Claimed] | None:
        if isinstance(input, Lists):
            self.clock = input.clock
        elif isinstance(input, Agreed):
            self.round = input.round
        else:  # An epoch begins, and some peers are known to be in it.
            self.clock = ()
            return [claim for link in self._said for claim in self._claim(link)]
        return None

    def receive(self, link: int, said: Position) -> Iterator[Heard | Claimed]:
        peers, before = self._peers, self._said.get(link)
        is_too_long = len(said.history.snapshots) > 1 + NEWER_SNAPSHOTS or len(said.stamp) > 64
        if is_too_long or not _VERSION.fullmatch(said.version):
            peers.blame(link, FaultKind.MALFORMED)
            return
        self._said[link], peers.links[link].is_out_of_step = said, False
        self._unanswered_since.pop(link, None)
        if said.question:
            self._to_tell[link] = said.question
        if not (before and before.history == said.history and peers.running):
            peers.wake()
        if (said.round, said.clock) != (self.round, self.clock):
            peers.timers.need_tick()
        yield Heard(link, said)
        yield from self._claim(link)

    def advance(self) -> None:
        peers = self._peers
        if not (peers.to_ask or self._to_tell):
            return
        clock = self.clock if peers.running else ()
        own = attrs.evolve(self._describe(), round=self.round, clock=clock)
        to_ask, to_tell, peers.to_ask, self._to_tell = peers.to_ask, self._to_tell, set(), {}
        for link in to_ask:
            self._unanswered_since.setdefault(link, peers.timers.now)
        for link in sorted(to_tell.keys() & peers.links.keys()):
            stamp = peers.stamps.latest.get(peers.links[link].key, b"")
            question = self.question if link in to_ask else 0
            answer = attrs.evolve(own, question=question, answer=to_tell[link], stamp=stamp)
            peers.send((link,), answer, may_repeat=False)
        asking = attrs.evolve(own, question=self.question)
        peers.send(sorted(to_ask - to_tell.keys()), asking, may_repeat=False)

    def resend(self) -> bool:
        peers = self._peers
        behind = list(filter(self._is_behind, peers.running.members if peers.running else ()))
        peers.ask_position(behind)
        for link in peers.links.values():
            if link.is_out_of_step:
                link.is_out_of_step = False
                peers.ask_position((link.number,))
        return bool(behind)

    def _is_behind(self, link: int) -> bool:
        said, epoch = self._said.get(link), self._peers.cluster.epoch
        if said is None or said.history.entered != epoch:
            return said is None or said.history.entered < epoch
        clock = said.clock or (0,) * len(self.clock)
        return said.round < self.round or any(map(lt, clock, self.clock))

    def _claim(self, link: int) -> Iterator[Claimed]:
        running, said = self._peers.running, self._said[link]
        if running and link in running.members and said.history.entered == running.cluster.epoch:
            clock = said.clock if len(said.clock) == running.cluster.n else ()
            yield Claimed(running.members[link], said.round, clock, said.history.floor)


class Claims:
    """For a part of an epoch: how far each member has come on each of `size` counters."""

    def __init__(self, epoch: Epoch, outbox: Outbox, size: int) -> None:
        self._timers = outbox.timers
        self.of = dict.fromkeys(epoch.peers, (0,) * size)
        self.most = [0] * size
        """The largest claim ever made for each counter."""

    def hear(self, peer: int, counters: tuple[int, ...]) -> None:
        if counters:
            self.of[peer] = counters
            self.most = list(map(max, self.most, counters))

    def hint(self, peer: int, index: int, count: int) -> None:
        """Another message shows that the peer's counter `index` has reached `count`."""
        claim = self.of[peer]
        if count > claim[index]:
            self.of[peer] = (*claim[:index], count, *claim[index + 1 :])
            self.most[index] = max(self.most[index], count)
            self._timers.need_tick()

    def ahead(self, index: int, count: int) -> list[int]:
        """The peers that claim more than `count`."""
        return [peer for peer, claim in self.of.items() if claim[index] > count]


class RollCall:
    """Each peer's first answer to a question that was asked from some moment on.

    A peer's own questions do not count, since they may have been queued while this node was down.
    """

    def __init__(self, peers: PeerLinks, positions: Positions) -> None:
        self._peers, self._positions = peers, positions
        self._since = positions.new_question()
        self.answers: dict[int, Position] = {}

    def hear(self, heard: Heard) -> None:
        if self._since <= heard.position.answer <= self._positions.question:
            self.answers.setdefault(heard.link, heard.position)

    def ask(self) -> None:
        self._peers.ask_position(self._peers.links.keys() - self.answers.keys())
        self._peers.timers.need_tick()

    def is_met(self, test: Callable[[Position], bool]) -> bool:
        """Whether n - f - 1 members of the running epoch know no later one, and pass the test.

        To wait for more would be to wait for faulty ones.
        """
        if not (running := self._peers.running):
            return False
        cluster = running.cluster
        answers = (self.answers[link] for link in running.members if link in self.answers)
        passed = sum(each.history.known <= cluster.epoch + 1 and test(each) for each in answers)
        return passed >= cluster.n - cluster.f - 1


class LevelCheck(LastingPart):
    """Answers `CheckLevel` once this node has delivered all that its peers had decided."""

    inputs = (CheckLevel, Heard, Finished)

    def __init__(self, peers: PeerLinks, positions: Positions) -> None:
        super().__init__(peers)
        self._positions = positions
        self._finished = 0
        self._call: RollCall | None = None

    def take(self, input: CheckLevel | Heard | Finished) -> None:
        if isinstance(input, Finished):
            self._finished = input.round
        elif isinstance(input, CheckLevel):
            self._call = RollCall(self._peers, self._positions)
            self._call.ask()
        elif self._call and input.position.clock:  # A peer with no epoch running is catching up.
            self._call.hear(input)

    def advance(self) -> None:
        if self._call and self._call.is_met(lambda said: said.round <= self._finished):
            self._call = None
            self._peers.emit(Level())

    def resend(self) -> bool:
        if self._call:
            self._call.ask()
        return self._call is not None
