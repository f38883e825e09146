"""This node's seat in the epoch in force: its machines, and what waits while it has none."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from qofab._base.limits import EARLY_FRAME_BYTES, EARLY_FRAMES
from qofab._base.settings import Settings
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Judge
from qofab._kernel.statistics import PeerStatistics, Statistics
from qofab._ledger.chain import block_height
from qofab._membership.approved import Approved
from qofab._membership.backlog import Backlog
from qofab._membership.machines import Machines, stored_channel
from qofab._membership.place import Place
from qofab._membership.post import Post
from qofab.cluster import NodeKey
from qofab.errors import ConfigError
from qofab.events import CancelProof, CancelTimer, CheckLevel, Prove, Received, Send, Start
from qofab.sealing._unsealing import Workers

_COUNTS = (
    *("frames_sent", "frames_received", "bytes_sent", "bytes_received"),
    *("faults", "bytes_resent", "unknown_frames"),
)


@attrs.define
class Seat:
    """The machines name peers by their numbers in the epoch. Outside, they have link numbers."""

    _post: Post
    _place: Place
    _settings: Settings
    _judge: Judge
    _workers: Workers | None
    _approved: Approved
    _backlog: Backlog
    machines: Machines | None = None
    obstacle: str | None = None
    """Why there are no machines, although this node is a member and has caught up."""
    unix_ms: int = 0
    _links: list[int] = attrs.Factory(list)
    _nodes: dict[int, int] = attrs.Factory(dict)
    """Each member's link number, and the other way round."""
    _early: dict[int, deque[Received]] = attrs.Factory(dict)
    _unanswered: dict[Prove | CheckLevel, None] = attrs.Factory(dict)
    _earlier: dict[bytes, PeerStatistics] = attrs.Factory(dict)
    """Each peer's counts in earlier epochs, so that statistics run from the node's start."""

    @property
    def halted(self) -> bool:
        return self.machines is not None and self.machines.outbox.halted

    def build(self) -> bool:
        """Make the machines of the entered epoch, if this node is to run it and can."""
        place = self._place
        if self.machines or not (place.is_current and place.is_member):
            return False
        try:
            key = self._approved.key_for(place.head)
            self._judge.use_version(place.head)
        except ConfigError as error:
            self.obstacle = str(error)
            return False
        shared = place.journal, self._judge, self._workers, self._approved, self._backlog
        self.machines, self.obstacle = Machines(self._epoch(key), *shared), None
        self._links = list(map(self._post.number, place.head.members))
        self._nodes = {link: node for node, link in enumerate(self._links)}
        return True

    def start(self) -> None:
        """Give new machines what has waited for them."""
        early = [event for frames in self._early.values() for event in frames]
        due = [each for each in early if self._post.epoch_of(each.frame) == self._place.entered]
        events = [Start(), *self._unanswered, *filter(None, map(self.renumbered, due))]
        self._unanswered, self._early = {}, {}
        self.step(events)

    def step(self, events: Sequence[object]) -> None:
        if machines := self.machines:
            timers = self._post.timers
            machines.outbox.timers.unix_ms = self.unix_ms
            machines.router.step(events, timers.now if timers.exact else None)
            return
        for event in events:
            if isinstance(event, Prove | CheckLevel):
                self._unanswered[event] = None
            elif isinstance(event, CancelProof):
                self._unanswered.pop(Prove(event.height), None)

    def vacate(self) -> None:
        """The newest epoch has closed. What this node had listed in it becomes backlog."""
        place, machines = self._place, self.machines
        if place.is_current and place.is_member:
            epoch = self._epoch(place.key)
            channel = machines.channel if machines else stored_channel(epoch, place.journal)
            self._backlog.prepend(place.entered, channel.listed_bodies())
            for prefix in keys.OF_AN_EPOCH:
                place.journal.clear(prefix)
        if machines:
            self._post.effects += self._linked(machines.outbox.take_effects())
            self._post.effects += map(CancelTimer, machines.outbox.timers.running)
            self._unanswered = dict.fromkeys(machines.unanswered())
            members = machines.epoch.cluster.members
            self._earlier = {members[p.node].public_key: p for p in self.statistics().peers}
        self.machines, self.obstacle, self._nodes = None, None, {}

    def renumbered(self, event: Received) -> Received | None:
        """None unless the sender is a member of the running epoch."""
        node = self._nodes.get(event.sender)
        if node == event.sender:
            return event
        return None if node is None else Received(node, event.frame)

    def keep_for_later(self, event: Received) -> None:
        """A frame of an epoch that this node may be about to enter."""
        if len(event.frame) <= EARLY_FRAME_BYTES:
            self._early.setdefault(event.sender, deque(maxlen=EARLY_FRAMES)).append(event)

    def blame(self, link: int, kind: str) -> None:
        """Only a member of the running epoch has a number to be blamed under."""
        if self.machines and link in self._nodes:
            self.machines.outbox.blame(self._nodes[link], kind)

    def emitted(self) -> Iterable[object]:
        return self.machines.outbox.emitted() if self.machines else ()

    def drain(self, *, may_hold: bool) -> list[Any]:
        """The call's `Persist`, if there is one, and then the machines' effects."""
        if self.machines:
            return self._linked(self.machines.outbox.drain(may_hold=may_hold))
        return [self._place.journal.flush()] if self._place.journal.unwritten else []

    def statistics(self) -> Statistics:
        if self.machines:
            now, members = self.machines.statistics(), self.machines.epoch.cluster.members
            peers = [_sum(p, self._earlier.get(members[p.node].public_key)) for p in now.peers]
            return attrs.evolve(now, peers=tuple(peers))
        ledger = self._place.ledger()
        return Statistics(
            height=ledger.height,
            round=ledger.round + 1,
            peers=(),
            opened_height=block_height(self._place.journal),
            view=0,
            leader=None,
            pending=0,
            pending_bytes=0,
            open_set=0,
        )

    def _epoch(self, key: NodeKey) -> Epoch:
        assert self._place.span
        cluster, height, round = self._place.span
        epoch = Epoch.of(cluster, key, self._settings)
        return attrs.evolve(epoch, after_height=height, after_round=round)

    def _linked(self, effects: list[Any]) -> list[Any]:
        links = self._links
        if links == list(range(len(links))):
            return effects
        return [
            Send(tuple([links[node] for node in each.to]), each.frame)
            if isinstance(each, Send)
            else each
            for each in effects
        ]


def _sum(now: PeerStatistics, earlier: PeerStatistics | None) -> PeerStatistics:
    if earlier is None:
        return now
    return attrs.evolve(now, **{n: getattr(now, n) + getattr(earlier, n) for n in _COUNTS})
