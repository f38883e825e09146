"""A host's policy, with no I/O: whose turn it is, back-pressure, timers and shared writes.

A driver feeds the runner, and takes a turn whenever `next_turn` has come: it calls `begin`, writes
the `Persist` if there is one, calls `finish`, and acts on the other effects. All that arrives
during one write goes into the next turn, so writes group by themselves.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable

import attrs

from qofab._base.limits import FRAMES_A_TURN, MAX_ITEMS
from qofab._host.executor import Executor
from qofab._host.judges import SlicedJudge
from qofab._host.submissions import Submissions
from qofab._kernel.wire import FrameQueue
from qofab.cluster import Cluster, Member
from qofab.errors import QofabError
from qofab.events import (
    Approve,
    Block,
    CancelTimer,
    CheckLevel,
    Effect,
    Entered,
    Event,
    Executed,
    Fault,
    Level,
    Peers,
    Persist,
    Received,
    Refused,
    Send,
    SetTimer,
    Start,
    Submit,
    TimerFired,
    Withdraw,
)
from qofab.replica import Replica

_SHUNNING = 10
"""A faulty peer is not heard for this many times as long as the turn that exposed it took."""


@attrs.define(eq=False)
class HostCall:
    """It is checked in the turn that handles it, since until then the epoch may change."""

    event: Event
    check: Callable[[], object] = lambda: None
    on_done: Callable[[], object] = lambda: None
    error: QofabError | None = None
    stored: bool = False


class Runner:
    def __init__(
        self,
        cluster: Cluster,
        me: int,
        replica: Replica,
        judge: SlicedJudge,
        submissions: Submissions,
        clock: Callable[[], float],
        wall_clock: Callable[[], float],
    ) -> None:
        self.replica = replica
        self.judge = judge
        self.submissions = submissions
        self._me: int | None = me
        self.number = me
        """In the last cluster that had this node."""
        self.cluster = cluster
        self._key = cluster.members[me].public_key
        self.members: tuple[Member | None, ...] = cluster.members
        """By link number."""
        self.requests: deque[HostCall] = deque()
        self._request: HostCall | None = None
        self._clock = clock
        self.wall_clock = wall_clock
        self._events: list[Event] = [Start()]
        self._inbox = {p: FrameQueue(cluster.max_frame) for p in range(cluster.n) if p != me}
        self._senders: set[int] = set()
        """Those whose frames wait in the inbox."""
        self._heard_at: dict[int, float] = {}
        self._timers: dict[Hashable, float] = {}
        self._shunned_until: dict[int, float] = {}
        self._began = self._took = 0.0
        self.level_waiters: dict[Callable[[], object], bool] = {}
        """Whom to tell when the node is level. False for one who must wait for the next check."""
        self._checking_level = False
        self.store_is_trusted = False
        """Whether probation is over. Until then the node may halt, with all that it has taken."""
        self.probation_waiters: dict[Callable[[], object], None] = {}
        self._most_to_offer = MAX_ITEMS
        self.executor: Executor | None = None
        self._block_height = 0
        self._room_when_full = 0
        """The room, in payloads, that was left when the share's bytes ran out.

        Nothing more is offered until the room has grown, since it would only be refused again.
        """

    def receive(self, sender: int, frame: bytes) -> None:
        now = self._clock()
        if sender in self._inbox and now >= self._shunned_until.get(sender, now):
            self._heard_at[sender] = now
            self._inbox[sender].put(frame)
            self._senders.add(sender)

    def feed(self, event: Event) -> None:
        self._events.append(event)

    @property
    def name(self) -> str:
        return f"node {self.number}"

    def attach(self, executor: Executor) -> None:
        """From now on, a slow application holds submissions back."""
        self.executor, executor.app.cluster = executor, self.replica.cluster
        self._block_height = self.replica.statistics().opened_height

    def successor_to_approve(self, event: Executed) -> Cluster | None:
        """That of the outcome, unless it is stale or is approved already."""
        successor = event.outcome.successor if event.outcome else None
        if successor is None or successor.generation <= self.replica.cluster.generation:
            return None
        approved = (each.successor for each in self.replica.approvals())
        return None if successor in approved else successor

    def silences(self) -> dict[int, float]:
        """For each other member of the cluster, by number, the seconds since its last frame."""
        links = {member.public_key: link for link in self._inbox if (member := self.members[link])}
        return {
            node: self._clock() - self._heard_at.get(links.get(member.public_key, -1), -math.inf)
            for node, member in enumerate(self.cluster.members)
            if member.public_key != self._key
        }

    def ask_peers(self) -> None:
        """Draw a frame from each peer that is up. A check that somebody waits for does that too."""
        if not self.level_waiters and not self.replica.has_left:
            self._checking_level = True
            self.feed(CheckLevel())

    def room(self) -> int:
        """How many more payloads the node would take without making their submitter wait."""
        waiting = sum(len(submission.waiting) for submission in self.submissions)
        return max(self._executable(self.replica.room()) - waiting, 0)

    def check_level(self, on_level: Callable[[], object]) -> None:
        """A check that is under way began too early for this caller, who gets the next."""
        self.level_waiters[on_level] = not self._checking_level
        if not self._checking_level:
            self._checking_level = True
            self.feed(CheckLevel())

    def next_turn(self) -> float:
        """The time of the next timer, or minus infinity if there is work to do now."""
        if (
            self._senders
            or self._events
            or self.requests
            or self.judge.wants_turn
            or self._usable_room()
        ):
            return -math.inf
        return min(self._timers.values(), default=math.inf)

    def begin(self) -> list[Effect]:
        """Hand the replica what is ready. If the effects hold a `Persist`, it is the first."""
        now = self._began = self._clock()
        events, self._events = self._events, []
        if self.requests:
            events += self._checked(self.requests[0])
        if self.judge.wants_turn:
            events.append(TimerFired("verdicts"))  # Any timer makes the replica ask again.
        self.judge.begin_turn()
        if room := self._usable_room():
            events.append(Submit(offered := self.submissions.offer(room)))
            if self.executor:
                self.executor.note_taken(len(offered))
        for peer in sorted(self._senders):
            queue = self._inbox[peer]
            for frame in queue.take(FRAMES_A_TURN):
                events.append(Received(peer, frame))
            if not queue.frames:
                self._senders.remove(peer)
        for timer in [timer for timer, due in self._timers.items() if due <= now]:
            del self._timers[timer]
            events.append(TimerFired(timer))
        unix_time = self.wall_clock()
        effects = self.replica.handle_all(events, now=now, unix_time=unix_time) if events else []
        self._took = self._clock() - now
        return effects

    def finish(self, effects: list[Effect]) -> None:
        """The turn's write is done."""
        refusals = []
        for effect in effects:
            if isinstance(effect, (Send, Persist)):
                continue  # These are the commonest effects, and only the driver acts on them.
            if isinstance(effect, SetTimer):
                self._timers[effect.timer] = self._clock() + effect.delay
            elif isinstance(effect, CancelTimer):
                self._timers.pop(effect.timer, None)
            elif isinstance(effect, Block):
                self._block_height = effect.height
            elif isinstance(effect, Refused):
                refusals.append(effect)
            elif isinstance(effect, Level):
                self._on_level()
            elif isinstance(effect, Fault):
                self._shun(self.cluster.members[effect.node].public_key)
            elif isinstance(effect, Peers):
                self._link(effect)
            elif isinstance(effect, Entered):
                self.cluster, self._me = effect.cluster, effect.cluster.number_of(self._key)
                self.number = self.number if self._me is None else self._me
                self._room_when_full = 0
                if self.executor:
                    self.executor.app.cluster = effect.cluster
        if not self.store_is_trusted:
            self._check_probation()
        if request := self._request:
            self._request, request.stored = None, request.error is None
            self.requests.popleft().on_done()
        if self.submissions.settle(refusals):
            slow = self._me in self.judge.cut_short
            self._most_to_offer = self.judge.appetite(self._me or 0) if slow else MAX_ITEMS
            full = not slow and any(each.reason == "full" for each in refusals)
            # Bytes come back to a share only with payloads, and an empty share takes any payload.
            share = self.cluster.limits.pending_payloads
            self._room_when_full = min(self.replica.room(), share - 1) if full else 0

    def _check_probation(self) -> None:
        now = self.replica.statistics()
        if self.replica.has_left or (now.standing == "member" and not now.on_probation):
            self.store_is_trusted = True
            for waiter in self.probation_waiters:
                waiter()

    def _checked(self, request: HostCall) -> list[Event]:
        self._request = request
        try:
            if isinstance(request.event, Approve | Withdraw):
                self.replica.check_approval(request.event)
            request.check()
        except QofabError as error:
            request.error = error
            return []
        return [request.event]

    def _shun(self, key: bytes) -> None:
        for link, member in enumerate(self.members):
            if member and member.public_key == key:
                self._shunned_until[link] = self._began + _SHUNNING * self._took

    def _link(self, peers: Peers) -> None:
        before, self._inbox, self.members, seen = self._inbox, {}, peers.members, {self._key}
        for link, member in enumerate(peers.members):
            if member and member.public_key not in seen:
                seen.add(member.public_key)
                self._inbox[link] = before.get(link) or FrameQueue(peers.max_frame)
                self._inbox[link].max_frame = peers.max_frame
        self._senders &= self._inbox.keys()

    def _on_level(self) -> None:
        waiters = self.level_waiters
        self.level_waiters = {on_level: True for on_level, theirs in waiters.items() if not theirs}
        self._checking_level = bool(self.level_waiters)
        if self._checking_level:
            self.feed(CheckLevel())
        for on_level in filter(waiters.__getitem__, waiters):
            on_level()

    def _usable_room(self) -> int:
        if not self.submissions:
            return 0
        if self.replica.has_left:
            return MAX_ITEMS  # They are all refused.
        if self._me is None or self.judge.is_working_on(self._me):
            return 0
        if (room := self.replica.room()) <= self._room_when_full:
            return 0
        return self._executable(min(room, self._most_to_offer))

    def _executable(self, room: int) -> int:
        return int(min(room, self.executor.room(self._block_height))) if self.executor else room
