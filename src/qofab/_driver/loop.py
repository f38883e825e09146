"""The runner under trio: feed it, write what it asks, act on the rest, and wait."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

import attrs
import trio

from qofab._driver.attestations import AttestationWaits
from qofab._driver.receipts import ReceiptWaits
from qofab._driver.store import SharedStore, on_a_thread
from qofab._host.health import LOOK, Monitor, Reports, Trouble
from qofab._host.judges import Job
from qofab._host.runner import Runner
from qofab.cluster import Cluster, Member
from qofab.errors import HaltedError, TransportError
from qofab.events import (
    Attested,
    Block,
    CancelTimer,
    Decide,
    Diverged,
    Dropped,
    Effect,
    Entered,
    Event,
    Fault,
    Fetched,
    Halt,
    Listed,
    Paused,
    Peers,
    Persist,
    Propose,
    Proven,
    Refused,
    Retired,
    Send,
    SetTimer,
    Stranded,
    Unprovable,
    WrongOutcome,
)
from qofab.ordering._cuts import is_valid_proposal
from qofab.transports import Transport
from qofab.transports._network import NetworkTransport
from qofab.vbc import HostConsensus

_CLOCK_ERROR = 10.0


@attrs.define
class Driver:
    cluster: Cluster
    runner: Runner
    store: SharedStore
    reports: Reports
    _transport: Transport
    _consensus: HostConsensus | None
    _on_list: Callable[[tuple[bytes, ...]], object] | None
    _on_fault: Callable[[Fault], object] | None
    _validate_threads: trio.CapacityLimiter
    _idle: trio.lowlevel.ParkingLot = attrs.Factory(trio.lowlevel.ParkingLot)
    _alarm: trio.CancelScope = attrs.Factory(trio.CancelScope)
    _token: trio.lowlevel.TrioToken = attrs.Factory(trio.lowlevel.current_trio_token)
    receipts: ReceiptWaits = attrs.field(init=False)
    attestations: list[AttestationWaits] = attrs.field(init=False)
    """Those for this node's signature alone, and those for gathered ones."""
    monitor: Monitor = attrs.field(init=False)
    _unsigned: set[int] = attrs.Factory(set)
    _late_headers: set[int] = attrs.Factory(set)
    _made_for: Cluster = attrs.field(init=False)
    _burst: AbstractContextManager[None] = attrs.field(init=False)
    retired: trio.Event = attrs.Factory(trio.Event)
    """Also set when the node closes."""
    on_wrong_outcome: Callable[[WrongOutcome], None] = lambda effect: None
    more_troubles: Callable[[], Iterable[Trouble]] = tuple

    def __attrs_post_init__(self) -> None:
        self._made_for, transport = self.cluster, self._transport
        self._burst = transport._burst if isinstance(transport, NetworkTransport) else nullcontext()
        self.receipts = ReceiptWaits(self.store, self.feed)
        self.attestations = [AttestationWaits(self.feed, gather=each) for each in (False, True)]

    def feed(self, event: Event) -> None:
        self.runner.feed(event)
        self.wake()

    def receive(self, sender: int, frame: bytes) -> None:
        self.runner.receive(sender, frame)
        self.wake()

    def check_transport(self, cluster: Cluster) -> None:
        """Raise unless the transport, which was made with the host's file, can serve `cluster`."""
        transport, made_for = self._transport, self._made_for
        if cluster.generation <= made_for.generation:
            return
        if hasattr(transport, "set_members"):
            getattr(transport, "check_members", len)(cluster.members)
        elif cluster.members != made_for.members or cluster.max_frame > made_for.max_frame:
            raise TransportError(
                f"cluster {cluster.fingerprint} has other members, addresses or larger frames, and "
                f"{type(transport).__name__} cannot follow, since it has no method set_members"
            )

    def wake(self) -> None:
        if self._idle:
            self._idle.unpark()

    async def run(self, jobs: trio.Nursery, *, task_status: trio.TaskStatus[None]) -> None:
        try:
            await self._turn()
            stored = self.runner.replica.statistics()
            self.store.blocks.height = stored.opened_height
            self.store.blocks.raise_floor(stored.floor)
            clock = trio.lowlevel.current_clock().current_time
            self.monitor = Monitor(self.runner, clock, self.store.present_wait, self._troubles)
            task_status.started()
            jobs.start_soon(self._watch)
            jobs.start_soon(self._ring)
            while True:
                while self.runner.judge.jobs:
                    jobs.start_soon(self._validate, self.runner.judge.jobs.pop(0))
                if (due := self.runner.next_turn()) == -math.inf:
                    await trio.lowlevel.checkpoint()
                else:
                    if due != self._alarm.deadline:
                        self._alarm.deadline = due
                    await self._idle.park()
                await self._turn()
        finally:
            self.store.close()
            self.receipts.close()
            for each in self.attestations:
                each.waits.close()
            self.retired.set()
            for request in self.runner.requests:
                request.on_done()
            for submission in self.runner.submissions:
                submission.on_done()
            for waiter in [*self.runner.level_waiters, *self.runner.probation_waiters]:
                waiter()

    async def _ring(self) -> None:
        """One alarm serves many waits. That is much cheaper than a cancel scope for each."""
        while True:
            with self._alarm:
                await trio.sleep_forever()
            self._alarm = trio.CancelScope()
            self.wake()

    async def _watch(self) -> None:
        while True:
            due = trio.current_time() + LOOK
            await trio.sleep_until(due)
            before, self._unsigned = self._unsigned, self.receipts.unsigned()
            self._late_headers = before & self._unsigned
            late = trio.current_time() - due
            self.monitor.look(late=late, longest_store_wait=self.store.longest_wait())
            self.wake()

    def _troubles(self) -> Iterator[Trouble]:
        yield from self.more_troubles()
        if self._late_headers:
            yield Trouble(
                "receipts",
                f"the receipts of block {min(self._late_headers)} wait for its header's "
                "signatures: more than f nodes must be reachable, and have the block",
                unready=False,
            )
        # A block that is older than the clock proves nothing: the cluster may have been idle.
        block = self.store.blocks.newest
        if block and block.time and (ahead := block.time - self.runner.wall_clock()) > _CLOCK_ERROR:
            yield Trouble(
                "clock",
                f"the time of block {block.height} is {ahead:.0f} s ahead of this node's clock: "
                "either that clock is slow, or others were fast and the blocks' time stands still "
                "until it is reached",
                unready=False,
            )

    async def _validate(self, job: Job) -> None:
        self.runner.judge.finish(job, await on_a_thread(job.run, self._validate_threads))
        self.wake()

    async def _turn(self) -> None:
        async with self.store.lock:
            effects = self.runner.begin()
            if effects and isinstance(effects[0], Persist):
                await self.store.write(effects[0])
            with self._burst:
                for effect in effects:
                    self._act(effect)
            self.runner.finish(effects)

    def _act(self, effect: Effect) -> None:
        match effect:
            case Send():
                for peer in effect.to:
                    if peer < self._made_for.n or hasattr(self._transport, "set_members"):
                        self._transport.send(peer, effect.frame)
            case SetTimer() | CancelTimer():
                pass  # The runner's. They are common, and each case that fails takes time.
            case Block():
                self.store.blocks.publish(effect)
            case Persist():
                if effect.floors:
                    self.store.blocks.raise_floor(effect.floors.floor)
                    self.reports.tell(effect)
                self.receipts.stored(effect)
            case Stranded():
                self.store.blocks.strand(effect.floor)
                self.reports.tell(effect)
            case Fetched():
                self.store.fetched.set()
                self.store.fetched = trio.Event()
                self.reports.tell(effect)
            case Diverged() | Paused() | Refused():
                self.reports.tell(effect)
            case Proven() | Unprovable():
                self.receipts.proofs[effect.outcome].take(effect)
            case WrongOutcome():
                self.on_wrong_outcome(effect)
            case Attested():
                self.attestations[effect.gather].attested(effect)
            case Listed():
                self.receipts.listed(effect)
                if self._on_list is not None:
                    self._on_list(effect.ids)
            case Fault():
                self._report(effect)
            case Propose() if self._consensus is not None:
                valid = partial(is_valid_proposal, self.cluster, effect.round)
                decide = partial(self._decide_soon, effect.round)
                self._consensus.propose(effect.round, effect.value, valid, decide)
            case Peers() if hasattr(self._transport, "set_members"):
                self._transport.set_members(self._with_edits(effect.members), effect.max_frame)
            case Entered():
                self._enter(effect.cluster)
                self.reports.tell(effect)
            case Dropped():
                self.reports.tell(effect)
                self.receipts.dropped(effect)
            case Retired():
                self.reports.tell(effect)
                self.receipts.close()  # No member signs a header for it any more.
                self.retired.set()
                for on_level in self.runner.level_waiters:
                    on_level()
            case Halt():
                raise HaltedError(effect.reason)

    def _with_edits(self, members: tuple[Member | None, ...]) -> tuple[Member | None, ...]:
        """The host's file may be older than the store's cluster, and still have newer addresses.

        An operator edits the file at hand when nodes have moved, so its addresses are tried too.
        """
        known = {member.public_key: member for member in reversed(members) if member}
        edits = (
            attrs.evolve(known[member.public_key], address=member.address)
            for member in self._made_for.members
            if member.address and member.public_key in known
        )
        return (*members, *(member for member in edits if member not in members))

    def _enter(self, cluster: Cluster) -> None:
        if not hasattr(self._transport, "set_members"):
            self.check_transport(cluster)
        if cluster != self.cluster:
            self.receipts.forget_the_cluster()
        if self.retired.is_set() and not self.runner.replica.has_left:
            self.retired = trio.Event()
        self.cluster = cluster

    def _report(self, fault: Fault) -> None:
        self.reports.tell(fault)
        try:
            if self._on_fault is not None:
                self._on_fault(fault)
        except Exception as error:  # A peer chooses the fault, and must not stop the node.
            self.reports.raised("on_fault", error)

    def _decide_soon(self, round: int, value: bytes) -> None:
        """The host may call this from any thread, also after the node has closed."""
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self.feed, Decide(round, value))
