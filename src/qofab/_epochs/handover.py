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

from collections import deque
from collections.abc import Sequence
from typing import Any

import attrs

from qofab._base.codec import MalformedError, decode
from qofab._base.limits import EARLY_FRAME_BYTES, EARLY_FRAMES
from qofab._base.settings import Settings
from qofab._chain import lineage
from qofab._chain.blocks import block_height
from qofab._chain.closing import Closing
from qofab._chain.ending import check_store
from qofab._chain.unsealing import Workers
from qofab._chain.window import check_window
from qofab._epochs.approved import Approved, lacks_share
from qofab._epochs.archive import Archive
from qofab._epochs.backlog import Backlog
from qofab._epochs.catchup import CatchUp, stored_ledger
from qofab._epochs.joining import Joining
from qofab._epochs.leaving import Inheriting, Leaving
from qofab._epochs.machines import Machines, stored_channel
from qofab._epochs.news import News
from qofab._epochs.place import Place
from qofab._epochs.post import TIMER_PREFIX, Post, Service
from qofab._epochs.totals import Totals
from qofab._history.retention import HISTORY_EVENTS
from qofab._kernel import keys
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.owner import claim, mark_epochs
from qofab._kernel.statistics import Standing, Statistics
from qofab._kernel.timers import TICK
from qofab._kernel.wire import HEADER_SIZE, TYPES, VERSION
from qofab.bcch._judge import Judge
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError
from qofab.events import (
    Approve,
    CancelProof,
    CancelTimer,
    CheckLevel,
    Entered,
    FaultKind,
    Persist,
    Prove,
    Received,
    Refused,
    Send,
    Start,
    Submit,
    TimerFired,
    Withdraw,
)


class Handover:
    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        settings: Settings,
        journal: Journal,
        judge: Judge,
        workers: Workers | None,
        *,
        probation: bool,
    ) -> None:
        self._key, self._settings, self._journal = key, settings, journal
        self._judge, self._workers, self._probation = judge, workers, probation
        if cluster.generation or cluster.epoch_heights:
            check_store(journal.store)
        check_window(journal, cluster)
        place = self.place = Place(journal, cluster, key)
        post = self.post = Post(cluster, key.public_key, settings.resend_interval)
        self.approved = Approved(journal, key, judge)
        self._backlog = Backlog(journal)
        joining = Joining(post, journal, place, key, settings, self._learn)
        self.retention, pruned = joining.retention, joining.retention.tell
        self._news = News(post, journal, place, self._learn, self._blame, pruned)
        self._inheriting = Inheriting(post, journal, place, self._backlog)
        self._services: list[Service] = [self._news, Archive(post, journal, place, pruned), joining]
        self._services += self._inheriting, Leaving(post, journal, place, self._backlog, self._news)
        handled = {kind for each in self._services for kind in each.messages} | {*CatchUp.messages}
        self._kinds = {number: kind for number, kind in TYPES.items() if kind in handled}
        self._chain = b"%c%b" % (VERSION, cluster.chain[:8])
        self._catch_up: CatchUp | None = None
        self._totals = Totals()
        self._reported = cluster
        self._early: dict[int, deque[Received]] = {}
        """Frames of an epoch that this node is about to enter."""
        self._unanswered: dict[Prove | CheckLevel, None] = {}
        self._unix_ms = 0
        self._obstacle: str | None = None
        self.machines: Machines | None = None
        self._header = b""
        self._links: list[int] = []
        self._members: dict[int, int] = {}
        """For the running epoch: each member's link number, and the other way round."""
        if place.is_member:
            judge.check_version(place.head)
        self._build()

    def handle(self, events: Sequence[object], unix_ms: int, *, may_hold: bool) -> list[Any]:
        self._unix_ms = unix_ms
        inner: list[object] = []
        outer = [event for event in events if not self._sort(event, inner)]
        self._step(inner)
        machines = self.machines
        if (outer or (machines and machines.closer.closing)) and not self._halted:
            for event in outer:
                self._take(event)
            self._advance()
        return self._drain(may_hold)

    def room(self) -> int:
        return self.machines.channel.sender.room()[0] if self.machines and self._is_open else 0

    def statistics(self) -> Statistics:
        if self.machines:
            inner = self._totals.add_to(self.machines)
        else:
            ledger, opened = stored_ledger(self._journal), block_height(self._journal)
            inner = Statistics(
                height=ledger.height,
                round=ledger.round + 1,
                peers=(),
                opened_height=opened,
                view=0,
                leader=None,
                pending=0,
                pending_bytes=0,
                open_set=0,
            )
        return attrs.evolve(
            inner,
            epoch=self.place.entered,
            standing=self.standing,
            backlog=self._backlog.count,
            obstacle=self._obstacle,
            **self.retention.statistics(),
        )

    @property
    def standing(self) -> Standing:
        if self.machines:
            return "ending" if self.machines.closer.ending else "member"
        if self.place.left_by:
            return "retired" if self._news.retired else "leaving"
        return "catching up" if self.place.lacks_blocks else "waiting"

    @property
    def _is_open(self) -> bool:
        """Whether new payloads may come. What waits from earlier epochs goes first."""
        return self.machines is not None and not (self.machines.closer.ending or self._backlog)

    @property
    def _halted(self) -> bool:
        return self.machines is not None and self.machines.outbox.halted

    # Events.

    def _sort(self, event: object, inner: list[object]) -> bool:
        """Add to `inner` what the epoch's machines must see. True if that is all there is to do."""
        if isinstance(event, Received):
            frame, node = event.frame, self._members.get(event.sender)
            own = len(frame) > HEADER_SIZE and frame[HEADER_SIZE - 1] not in self._kinds
            # A frame that names no epoch of this chain goes in too, so that its sender is blamed.
            if (own and frame[:9] == self._header) or not self._is_of_the_chain(frame):
                if node is not None:
                    inner.append(event if node == event.sender else Received(node, frame))
                return True
            return False
        if isinstance(event, TimerFired) and isinstance(event.timer, str):
            if event.timer.startswith(TIMER_PREFIX):
                return False
        elif isinstance(event, Submit) and not (self._is_open or self._halted):
            if event.payloads:
                refusal = Refused(tuple(event.payloads), "left" if self.place.left_by else "full")
                self.post.effects.append(refusal)
            return True
        elif isinstance(event, HISTORY_EVENTS):
            return False
        elif isinstance(event, Start):
            self._claim()
        elif isinstance(event, Approve):
            self.approved.add(event, self.place.head)
        elif isinstance(event, Withdraw):
            self.approved.remove(event.successor)
        inner.append(event)
        return not isinstance(event, Start | Approve | Withdraw)

    def _is_of_the_chain(self, frame: bytes) -> bool:
        """The epoch changes only the last four bytes of a frame's tag."""
        return HEADER_SIZE < len(frame) <= self.post.max_frame and frame[:5] == self._chain[:5]

    def _claim(self) -> None:
        journal, given = self._journal, self.place.given
        if claim(journal, given, given.index(self._key), "Replica", any_epoch=True):
            if self._probation:
                journal.put(keys.PROBATION, True)
            if given.generation:
                mark_epochs(journal, given, self._key)
        if not given.generation and not journal.get(keys.FIRST, bytes):
            journal.put(keys.FIRST, bytes(given))  # The host may next bring a later file.
        journal.load()

    def _step(self, events: list[object]) -> None:
        if machines := self.machines:
            machines.outbox.timers.unix_ms = self._unix_ms
            machines.router.step(events, self.post.timers.now if self.post.timers.exact else None)
            return
        for event in events:
            if isinstance(event, Prove | CheckLevel):
                self._unanswered[event] = None
            elif isinstance(event, CancelProof):
                self._unanswered.pop(Prove(event.height), None)

    def _take(self, event: object) -> None:
        if isinstance(event, Received) and event.sender in self.post.linked:
            self._receive(event)
        elif isinstance(event, HISTORY_EVENTS):
            self.retention.take(event)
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
        if not (kind := self._kinds.get(frame[HEADER_SIZE - 1])):
            self._news.other_epoch(link)
            epoch = int.from_bytes(frame[5:9]) ^ int.from_bytes(self._chain[5:])
            if epoch > self.place.entered and len(frame) <= EARLY_FRAME_BYTES:
                self._early.setdefault(link, deque(maxlen=EARLY_FRAMES)).append(event)
            return
        try:
            message: Any = decode(kind, frame[HEADER_SIZE:])
        except MalformedError:
            self._blame(link, FaultKind.MALFORMED)
            return
        for taker in (*self._services, self._catch_up):
            if taker and kind in taker.messages:
                taker.receive(link, message)

    def _blame(self, link: int, kind: str) -> None:
        """Only a member of the running epoch has a number to be blamed under."""
        if self.machines and link in self._members:
            self.machines.outbox.blame(self._members[link], kind)

    # From one epoch to the next.

    def _advance(self) -> None:
        place, built = self.place, False
        self.retention.advance()  # First, since it may skip to a later epoch.
        while not self._halted:
            if self.machines and self.machines.closer.closing:
                self._learn(self.machines.closer.closing)
            self._enter_epochs()
            self._link()
            if (
                cluster := place.cluster
            ) != self._reported or cluster.epoch != self._reported.epoch:
                self._reported = cluster
                self.post.effects.append(Entered(cluster))
            if self.machines or not (built := self._build()):
                break
            self._start()
        for service in self._services:
            service.advance()
        if self._catch_up:
            claims = self._news.claims.items()
            ahead = [link for link, claim in claims if claim.entered > place.entered]
            self._catch_up.pursue(filter(self.post.linked.__contains__, ahead))
        if self._backlog and self.machines and not built:
            self._step([TimerFired("backlog")])  # Any event makes the machines look.

    def _learn(self, closing: Closing) -> None:
        """Take the verified certificate of the newest epoch. No part of that epoch runs again."""
        place, machines = self.place, self.machines
        if place.is_current and place.is_member:
            channel = machines.channel if machines else stored_channel(self._epoch(), self._journal)
            self._backlog.prepend(closing.epoch, channel.listed_bodies())
            for prefix in keys.OF_AN_EPOCH:
                self._journal.clear(prefix)
        if machines:
            self.post.effects += self._linked(machines.outbox.take_effects())
            self.post.effects += map(CancelTimer, machines.outbox.timers.running)
            self._unanswered = dict.fromkeys(machines.unanswered())
            self._totals.keep(machines)
            self.machines, self._header, self._members = None, b"", {}
        place.learn(closing)
        self._obstacle = None
        if closing.successor:
            self.approved.drop_stale(place.head)
            self.approved.drop_old_shares(place.head)

    def _enter_epochs(self) -> None:
        place = self.place
        if self.retention.is_installing:
            self._catch_up = None
            return
        while place.lacks_blocks and place.span:
            if self._catch_up is None:
                closing = lineage.closing_of(self._journal, place.entered)
                self._catch_up = CatchUp(self.post, self._journal, place.span.cluster, closing)
            if not self._catch_up.done:
                return
            if self._catch_up.closing.next_cluster(place.span.cluster).remember_epochs is not None:
                self._backlog.drop_delivered()
            place.enter(self._catch_up.closing)
            self._catch_up = None

    def _link(self) -> None:
        """Reach the newest members, recent leavers, and those of a successor that is awaited."""
        place, source = self.place, self.post.linked.get(self._news.source or 0)
        is_ahead = not place.newest or place.given.generation > place.newest.generation
        clusters = [place.given] if is_ahead else []
        clusters += filter(None, [place.newest, *self.approved.successors])
        members = [member for cluster in clusters for member in cluster.members]
        members += self._inheriting.awaited()
        members += [source] if source and self._news.source is not None else []
        members.append(place.given.members[place.given.index(self._key)])
        self.post.link(members, max(place.max_frame, *(each.max_frame for each in clusters)))

    def _epoch(self, key: NodeKey | None = None) -> Epoch:
        assert self.place.span
        cluster, height, round = self.place.span
        epoch = Epoch.of(cluster, key or self._key, self._settings)
        return attrs.evolve(epoch, after_height=height, after_round=round)

    def _build(self) -> bool:
        """Make the machines of the entered epoch, if this node is to run it and can."""
        place = self.place
        if not (place.is_current and place.is_member):
            return False
        try:
            if (key := self.approved.key_for(cluster := place.head)) is None:
                raise ConfigError(lacks_share(cluster))
            self._judge.use_version(cluster)
        except ConfigError as error:
            self._obstacle = str(error)
            return False
        shared = self._journal, self._judge, self._workers, self.approved, self._backlog
        self.machines, self._obstacle = Machines(self._epoch(key), *shared), None
        self._header = b"%c%b" % (VERSION, cluster._tag)
        self._links = list(map(self.post.number, cluster.members))
        self._members = {link: node for node, link in enumerate(self._links)}
        return True

    def _start(self) -> None:
        events: list[object] = [Start(), *self._unanswered]
        for frames in self._early.values():
            for event in frames:
                self._sort(event, events)
        self._unanswered, self._early = {}, {}
        self._step(events)

    # Effects.

    def _drain(self, may_hold: bool) -> list[Any]:
        own = self.post.drain()
        if self.machines is None:
            return [self._journal.flush(), *own] if self._journal.unwritten else own
        inner = self._linked(self.machines.outbox.drain(may_hold=may_hold and not own))
        if self._halted:
            own = [effect for effect in own if not isinstance(effect, Send)]
        written = bool(own and inner) and isinstance(inner[0], Persist)
        return inner[:written] + own + inner[written:] if own else inner

    def _linked(self, effects: list[Any]) -> list[Any]:
        """The same effects, with link numbers in the place of members' numbers."""
        links = self._links
        if links == list(range(len(links))):
            return effects
        return [
            Send(tuple([links[node] for node in each.to]), each.frame)
            if isinstance(each, Send)
            else each
            for each in effects
        ]
