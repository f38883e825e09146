"""Runs the machines of the epoch in force, and replaces them when it ends.

The steps of a change:

1. Members sign approvals, outside the lists. A quorum's approvals of one successor are a mandate.
2. A node that holds a mandate starts rounds, and puts it in its proposals. The first one decided
   names the successor. From then on nodes take no new payloads.
3. The last round is the first after that to leave no fair set open, or `CLOSING_ROUNDS` later. An
   empty delivery follows it. A node that has stored that block signs it with the successor.
4. A quorum's signatures are the closing certificate. In one write, a node that holds it drops the
   epoch's machines and makes a backlog of what it had listed.
5. It fetches the blocks that it lacks. Then it builds the next epoch's machines and submits the
   backlog again, or, if it is no member any more, hands the backlog to those who are.

Safety. The successor and the last block follow from the decisions, on which correct nodes agree.
A quorum holds a correct node, so all certificates of one epoch say the same, and by induction each
epoch has one cluster and one starting point. A correct node starts a round only when its
ledger shows that the one before is not the last, or when f + 1 others have started it. So none
starts a round after the last, and no value for it is valid. Signatures name their epoch, so nothing
signed in one counts in another, and a node may forget its promises once it holds the certificate:
it never runs that epoch again. The store's index of ids goes on, so nothing is delivered twice.
All this assumes at most f faulty members in each epoch, also after the epoch has ended.

Liveness. A mandate is sent to all members until one is decided, so all correct ones come to start
rounds, whatever their lists do. A round decides a correct node's proposal sooner or later. While no
correct node holds the certificate, all keep their machines, so all reach the last block, and they
are a quorum. Once one holds it, it tells the new members and the leavers until they have it too.
More than f old members stay, so a correct one links the old with the new. More than f of the
signers are correct and hold all blocks, and a leaver among them goes on serving until a quorum of
the new members does. The node that accepted a payload keeps its body in a list or a backlog until
it is delivered, reported as dropped, or stored by such a quorum.
"""

from collections.abc import Sequence
from typing import Any

import attrs

from qofab._base.codec import MalformedError, decode
from qofab._base.settings import Settings
from qofab._kernel.judge import Judge
from qofab._kernel.statistics import Standing, Statistics
from qofab._kernel.timers import TICK
from qofab._kernel.wire import HEADER_SIZE, TYPES
from qofab._membership.approved import Approved
from qofab._membership.archive import Archive
from qofab._membership.backlog import Backlog
from qofab._membership.catchup import CatchUp
from qofab._membership.drops import Drops
from qofab._membership.joining import Joining
from qofab._membership.leaving import Inheriting, Leaving
from qofab._membership.news import News
from qofab._membership.place import Place
from qofab._membership.post import TIMER_PREFIX, Post
from qofab._membership.seat import Seat
from qofab._proofs.closing import Closing
from qofab._sync.retention import HISTORY_EVENTS
from qofab.events import (
    Approve,
    Entered,
    FaultKind,
    Persist,
    Received,
    Refused,
    Send,
    Start,
    Submit,
    TimerFired,
    Withdraw,
)
from qofab.sealing._unsealing import Workers


class Handover:
    """Hands each event to the `Seat`, which has the epoch's machines, or to a `Service`."""

    def __init__(
        self,
        place: Place,
        settings: Settings,
        judge: Judge,
        workers: Workers | None,
        *,
        probation: bool,
    ) -> None:
        self.place, self._probation = place, probation
        post = self.post = Post(place.given, place.key.public_key, settings.resend_interval)
        self.approved = Approved(place, judge)
        drops = self._drops = Drops(post, place)
        backlog = self._backlog = Backlog(place.journal, drops)
        seat = self.seat = Seat(post, place, settings, judge, workers, self.approved, backlog)
        joining = self._joining = Joining(post, place, settings, self._learn)
        news = self._news = News(post, place, self._learn, seat.blame, joining.retention.tell)
        self._catch_up = CatchUp(post, place, news, backlog, joining.retention)
        self._inheriting = Inheriting(post, place, backlog)
        self._services = (
            *(news, Archive(post, place, joining.retention.tell), joining, self._catch_up),
            *(self._inheriting, Leaving(post, place, backlog, news, drops), drops),
        )
        self._takers = {kind: each for each in self._services for kind in each.messages}
        self.kinds = {number: kind for number, kind in TYPES.items() if kind in self._takers}
        """Of the frames that belong to no epoch."""
        if place.is_member:
            judge.check_version(place.head)
        self._announced = place.given
        self._announce()  # First, since the other effects use the numbers that this gives the host.
        drops.load()
        seat.build()

    def handle(self, events: Sequence[object], unix_ms: int, *, may_hold: bool) -> list[Any]:
        seat, inner = self.seat, list[object]()
        outer = [event for event in events if not self._sort(event, inner)]
        seat.unix_ms = unix_ms
        seat.step(inner)
        if (outer or (seat.machines and seat.machines.closer.closing)) and not seat.halted:
            for event in outer:
                self._take(event)
            self._advance()
        self._drops.notice(seat.emitted())
        own = self.post.drain()
        effects = seat.drain(may_hold=may_hold and not own)
        if own:
            written = bool(effects) and isinstance(effects[0], Persist)
            effects[written:written] = [e for e in own if not (seat.halted and isinstance(e, Send))]
        return effects

    def room(self) -> int:
        machines = self.seat.machines
        return machines.channel.sender.room()[0] if machines and self._is_open else 0

    def statistics(self) -> Statistics:
        return attrs.evolve(
            self.seat.statistics(),
            epoch=self.place.entered,
            standing=self.standing,
            backlog=self._backlog.count,
            obstacle=self.seat.obstacle,
            **self._joining.statistics(),
        )

    @property
    def standing(self) -> Standing:
        if machines := self.seat.machines:
            return "ending" if machines.closer.ending else "member"
        if self.place.left_by:
            return "retired" if self._news.retired else "leaving"
        return "catching up" if self.place.lacks_blocks else "waiting"

    @property
    def _is_open(self) -> bool:
        """Whether new payloads may come. What waits from earlier epochs goes first."""
        machines = self.seat.machines
        return machines is not None and not (machines.closer.ending or self._backlog)

    # Events.

    def _sort(self, event: object, inner: list[object]) -> bool:
        """Add to `inner` what the epoch's machines must see. True if that is all there is to do."""
        if isinstance(event, Received):
            if not self._is_for_the_machines(event.frame):
                return False
            if renumbered := self.seat.renumbered(event):
                inner.append(renumbered)
            return True
        if isinstance(event, HISTORY_EVENTS) or (
            isinstance(event, TimerFired)
            and isinstance(event.timer, str)
            and event.timer.startswith(TIMER_PREFIX)
        ):
            return False
        if isinstance(event, Submit) and not (self._is_open or self.seat.halted):
            if event.payloads:
                refusal = Refused(tuple(event.payloads), "left" if self.place.left_by else "full")
                self.post.effects.append(refusal)
            return True
        if isinstance(event, Start):
            self.place.claim(probation=self._probation)
        elif isinstance(event, Approve):
            self.approved.add(event)
        elif isinstance(event, Withdraw):
            self.approved.remove(event.successor)
        inner.append(event)
        return not isinstance(event, Start | Approve | Withdraw)

    def _is_for_the_machines(self, frame: bytes) -> bool:
        """A frame that no epoch allows goes to them too, so that its sender is blamed."""
        if (epoch := self.post.epoch_of(frame)) is None:
            return True
        if frame[HEADER_SIZE - 1] in self.kinds:
            return len(frame) > self.post.max_frame
        machines = self.seat.machines
        return machines is not None and epoch == machines.epoch.cluster.epoch

    def _take(self, event: object) -> None:
        if isinstance(event, Received) and event.sender in self.post.linked:
            self._receive(event)
        elif isinstance(event, HISTORY_EVENTS):
            self._joining.retention.take(event)
        elif isinstance(event, TimerFired):
            name = str(event.timer).removeprefix(TIMER_PREFIX)
            self.post.timers.fire(name)
            if name == TICK:
                self.post.begin_tick()
                busy = [service.resend() for service in self._services]
                if any(busy):
                    self.post.timers.tick_again()

    def _receive(self, event: Received) -> None:
        link, frame = event.sender, event.frame
        if not (kind := self.kinds.get(frame[HEADER_SIZE - 1])):
            self._news.other_epoch(link)
            if (self.post.epoch_of(frame) or 0) > self.place.entered:
                self.seat.keep_for_later(event)
            return
        try:
            message: Any = decode(kind, frame, HEADER_SIZE)
        except MalformedError:
            self.seat.blame(link, FaultKind.MALFORMED)
        else:
            self._takers[kind].receive(link, message)

    # From one epoch to the next.

    def _advance(self) -> None:
        seat = self.seat
        self._joining.advance()  # First, since it may skip to a later epoch.
        while not seat.halted:
            if seat.machines and seat.machines.closer.closing:
                self._learn(seat.machines.closer.closing)
            self._catch_up.enter_epochs()
            self._announce()
            if not seat.build():
                break
            seat.start()
        for service in self._services:
            service.advance()
        if self._backlog and seat.machines:
            seat.step([TimerFired("backlog")])  # Any event makes the machines look.

    def _learn(self, closing: Closing) -> None:
        """Take the verified certificate of the newest epoch. No part of that epoch runs again."""
        self._drops.notice(self.seat.emitted())
        self.seat.vacate()
        self.place.learn(closing)
        if closing.successor:
            self.approved.drop_stale()

    def _announce(self) -> None:
        """Tell the host of the cluster in force, and whom to link with.

        Those are the newest members, recent leavers, and the members of an awaited successor.
        """
        place, source = self.place, self._news.source
        is_ahead = not place.newest or place.given.generation > place.newest.generation
        clusters = [place.given] if is_ahead else []
        clusters += filter(None, [place.newest, *self.approved.successors])
        clusters += self._joining.retention.proven
        members = [member for cluster in clusters for member in cluster.members]
        members += self._inheriting.awaited()
        members += [member for link, member in self.post.linked.items() if link == source]
        members.append(place.me)
        self.post.link(members, max(place.max_frame, *(each.max_frame for each in clusters)))
        if (place.cluster, place.cluster.epoch) != (self._announced, self._announced.epoch):
            self._announced = place.cluster
            self.post.effects.append(Entered(place.cluster))
