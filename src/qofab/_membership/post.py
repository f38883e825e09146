"""Frames between nodes that may be in different epochs, and who can be reached at all.

Members' numbers change with the epoch, so hosts and transports use *link numbers*. They begin as
the numbers of the cluster that the replica was made with, and a new key gets the next unused one.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import attrs

from qofab._base.limits import SERVED_BYTES
from qofab._kernel.timers import Timers
from qofab._kernel.wire import HEADER_SIZE, VERSION, to_frame
from qofab._membership.place import Place
from qofab.cluster import Cluster, Member
from qofab.events import Peers, Send

TIMER_PREFIX = "handover "
_REQUEST_COST = 16 * 1024


class Post:
    """The outbox of the hand-over. It signs nothing: what it sends proves itself."""

    def __init__(self, cluster: Cluster, public_key: bytes, tick: float) -> None:
        self._chain = cluster.in_epoch(0)
        self._prefix = b"%c%b" % (VERSION, cluster.chain[:4])
        self._mask = int.from_bytes(cluster.chain[4:8])
        self._public_key = public_key
        self.tick = tick
        self.timers = Timers(tick)
        self.effects: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self.senders: set[int] = set()
        """Every link number that a peer has ever had."""
        self.linked: dict[int, Member] = {}
        self._told = Peers(cluster.members, cluster.max_frame)
        self._served: dict[int, int] = {}
        self.link(cluster.members, cluster.max_frame)

    @property
    def max_frame(self) -> int:
        return self._told.max_frame

    def epoch_of(self, frame: bytes) -> int | None:
        """None if the frame is not of this chain. The epoch is in the last four bytes of a tag."""
        if len(frame) <= HEADER_SIZE or not frame.startswith(self._prefix):
            return None
        return int.from_bytes(frame[5:9]) ^ self._mask

    def number(self, member: Member) -> int:
        return self._numbers.setdefault(member.public_key, len(self._numbers))

    def link(self, members: Iterable[Member], max_frame: int) -> None:
        """Link with these only. A key's later entries add addresses at which to try it."""
        entries: dict[int, Member] = {}
        others: dict[int, Member] = {}
        for member in members:
            first = entries.setdefault(self.number(member), member)
            if member.address not in (first.address, None) and not self._is_me(member):
                place = member.public_key, member.address
                others[self._numbers.setdefault(place, len(self._numbers))] = member
        self.linked = {link: each for link, each in entries.items() if not self._is_me(each)}
        self.senders |= self.linked.keys()
        peers = Peers(tuple(map((entries | others).get, range(len(self._numbers)))), max_frame)
        if peers != self._told:
            self._told = peers
            self.effects.append(peers)

    def send(self, to: Iterable[int], content: object) -> None:
        if to := tuple(filter(self.linked.__contains__, to)):
            self.effects.append(Send(to, to_frame(self._chain, content)))

    def may_serve(self, link: int) -> bool:
        """Whether the peer has any of this tick's allowance left."""
        self.timers.note_progress()
        self.charge(link, _REQUEST_COST)
        return self._served[link] <= SERVED_BYTES

    def charge(self, link: int, size: int) -> None:
        self._served[link] = self._served.get(link, 0) + size

    def begin_tick(self) -> None:
        self.timers.begin_tick()
        self._served = {}

    def drain(self) -> list[Any]:
        effects, self.effects = self.effects, []
        for effect in self.timers.effects():
            effects.append(attrs.evolve(effect, timer=f"{TIMER_PREFIX}{effect.timer}"))
        return effects

    def _is_me(self, member: Member) -> bool:
        return member.public_key == self._public_key


class Service:
    """Like a `Part`, for what outlives an epoch. Peers are named by their link numbers."""

    messages: tuple[type, ...] = ()

    def __init__(self, post: Post, place: Place) -> None:
        self._post = post
        self._place = place
        self._journal = place.journal

    def receive(self, link: int, message: Any) -> None:
        """Nothing in a message may make this raise."""

    def advance(self) -> None:
        """Called when a message or a timer of the hand-over has come, or the epoch has changed."""

    def resend(self) -> bool:
        """On each tick. Says whether more ticks are needed."""
        return False
